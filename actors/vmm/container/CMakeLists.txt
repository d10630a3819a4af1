shed_room(shed_container shed_vmm shed_supervisor shed_net_addresses)
shed_subfolders()
