shed_room(shed_vz shed_vmm)
