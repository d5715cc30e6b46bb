"""Pictures of scans and models. Importing a module here loads Matplotlib."""
