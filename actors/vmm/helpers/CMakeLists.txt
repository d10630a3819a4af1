shed_subfolders()
