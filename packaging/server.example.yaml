# An example for /etc/shed/server.yaml or ~/.config/shed/server.yaml. Every key is optional.
# Check a change with `shed-server config-validate`, and then restart the server.
name: shed-server
http_port: 8080
ssh_port: 2222
bind_address: 127.0.0.1

# Where sheds, images and the host key are kept.
#state_dir: /var/lib/shed

# One of detect, qemu, container, firecracker and vz.
default_backend: detect

# Variables for every clone, hook and session.
#env_file: ~/.shed/env

# Host directories that every shed gets.
#mounts:
#  notes: {source: ~/notes, target: /home/shed/notes, readonly: true}

# Each backend has a block like this one.
qemu:
  default_image: base
  default_cpus: 2
  default_memory_mb: 4096
  upper_size_default: 5G
