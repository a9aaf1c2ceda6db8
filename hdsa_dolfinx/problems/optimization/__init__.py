"""The minimisation of any ``Problem``: TAO finds the basin, and Newton steps reach its floor."""
