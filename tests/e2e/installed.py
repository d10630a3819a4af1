"""A server whose programs are an installed copy."""
from harness import Server, run


class InstalledServer(Server):
    def __init__(self, prefix, config=None):
        self.bin = prefix / "bin"
        super().__init__(config)

    def command(self, *arguments):
        return [str(self.bin / "shed-server"), *super().command(*arguments)[1:]]

    def shed(self, *arguments):
        return run([self.bin / "shed", *arguments], env=self.env, cwd="/").stdout


def check_it_runs_a_shed(prefix):
    with InstalledServer(prefix) as server:
        server.start()
        server.shed("server", "add", "127.0.0.1", "--port", server.http_port,
                    "--trust-on-first-use")
        server.shed("create", "installed")
        assert server.shed("exec", "installed", "hostname") == "installed\n"
        server.shed("delete", "installed", "--force")
