# It has the qemu backend's file servers, and its test for KVM.
shed_room(shed_firecracker shed_vmm shed_qemu)
