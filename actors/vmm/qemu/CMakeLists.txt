shed_room(shed_qemu shed_vmm shed_net_addresses)
shed_subfolders()
