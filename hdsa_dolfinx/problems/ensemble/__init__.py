"""One control for several members, such as load cases or samples of a material."""
