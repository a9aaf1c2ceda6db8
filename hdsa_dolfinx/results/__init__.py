"""The result folder: fields, pictures and a summary of a study."""
