"""Meshes, fields and dense references that several tests share."""
