# guest/ is a part of shed-ext.
shed_subfolders()
