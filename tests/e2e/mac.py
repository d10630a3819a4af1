"""A server and CLI as on a Mac: the POSIX twins, the vz backend alone, and arm64 images."""
import pathlib
import shutil

from harness import BIN, ROOT, Server, run

TWINS = BIN.parent / "tests/twins"


class Mac(Server):
    """It is installed with the guest programs in `guest`, and cannot build an image. Its
    server.yaml is like a Go shed's, with a writable and a read-only folder of credentials."""

    def __init__(self, guest, vfkit=ROOT / "tests/standins/vfkit", **env):
        super().__init__({"default_backend": "vz", "credentials": {
            "ssh": {"source": "~/.ssh", "target": "/home/shed/.ssh", "readonly": True},
            "gh": {"source": "~/.config/gh", "target": "/home/shed/.config/gh", "readonly": False},
        }, "vz": {
            "vfkit_path": str(vfkit), "socket_dir": "~/.shed/vz/sockets",
            "images_dir": "~/Library/Application Support/shed/vz",
            "instance_dir": "~/Library/Application Support/shed/vz/instances",
            "default_cpus": 2, "default_memory_mb": 1024, "default_disk_gb": 20,
            "console_port": 1024, "notify_port": 1026, "tcp_proxy_port": 1028,
            "start_timeout": "10m", "stop_timeout": "5m",
        }})
        self.env.pop("SHED_BASE_IMAGE_DIR", None)
        self.env.update(SHED_CACHE_DIR=str(self.dir / "cache"), SHED_BIN_DIR=str(BIN), **env)
        for folder in ".ssh", ".config/gh":
            (self.home / folder).mkdir(parents=True)
            (self.home / folder / "secret").write_text(f"of {folder}\n")
        self.bin = pathlib.Path(shutil.copytree(TWINS / "mac", self.dir / "bin"))
        for program in [TWINS / "posix/shed-console", *guest.glob("shed-*")]:
            shutil.copy(program, self.bin)

    def helpers(self, name=""):
        return super().helpers(self.home / "Library/Application Support/shed/vz/instances" / name)

    def command(self, *arguments):
        return [str(self.bin / "shed-server"), *super().command(*arguments)[1:]]

    def cli_command(self, *arguments):
        return [str(self.bin / "shed"), *super().cli_command(*arguments)[1:]]

    def image(self, *arguments, **options):
        """One of the `shed image` commands that need no server."""
        return run([self.bin / "shed", "--config", self.config_file, "image", *arguments],
                   env=self.env, **options)
