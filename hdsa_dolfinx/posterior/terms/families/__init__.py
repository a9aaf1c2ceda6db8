"""The terms that a residual may lack, made from its own fields and parts: one class per family."""
