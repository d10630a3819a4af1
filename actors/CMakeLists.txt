shed_subfolders()

# The wiring, and the one place that sees every actor.
shed_room(shed_server shed_api shed_sshd shed_vmm shed_qemu shed_container shed_edge shed_bus
          shed_audit shed_tunnel shed_store shed_disks shed_firecracker shed_vz)
shed_program(shed-server shed_server)
add_dependencies(shed-server shed-image)
