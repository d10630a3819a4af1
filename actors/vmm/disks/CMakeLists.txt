shed_room(shed_disks shed_vmm shed_layout)
