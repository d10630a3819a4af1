shed_subfolders()
shed_room(shed_store shed_runtime shed_layout)
