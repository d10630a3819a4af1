shed_room(shed_vmm shed_runtime)
shed_subfolders()
