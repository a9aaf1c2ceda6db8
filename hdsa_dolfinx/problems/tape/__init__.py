"""A model that dolfinx-adjoint has recorded on a pyadjoint tape."""
