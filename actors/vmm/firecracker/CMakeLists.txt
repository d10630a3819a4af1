# It has the qemu backend's test for KVM.
shed_room(shed_firecracker shed_vmm shed_qemu)
