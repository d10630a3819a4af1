shed_room(shed_vmm shed_runtime shed_console)
shed_subfolders()
