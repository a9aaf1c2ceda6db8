"""The domain as the control, by pulling the forms back to the fixed mesh."""
