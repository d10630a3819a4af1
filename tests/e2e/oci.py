"""Makes layers and images in memory."""
import gzip
import hashlib
import io
import json
import pathlib
import platform
import shutil
import tarfile

from harness import run

ARCH = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
OTHER_ARCH = "s390x"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
INDEX = "application/vnd.oci.image.index.v1+json"


def digest(content):
    return "sha256:" + hashlib.sha256(content).hexdigest()


def describe(kind, content, **more):
    return {"mediaType": kind, "digest": digest(content), "size": len(content), **more}


def entry(name, kind, content=b"", **fields):
    info = tarfile.TarInfo(name)
    info.type, info.size, info.mtime = kind, len(content), 1_700_000_000
    info.mode = 0o755 if kind == tarfile.DIRTYPE else 0o644
    for key, value in fields.items():
        setattr(info, key, value)
    return info, content


def file(name, content=b"", **fields):
    return entry(name, tarfile.REGTYPE, content, **fields)


def folder(name, **fields):
    return entry(name, tarfile.DIRTYPE, **fields)


def symlink(name, target, **fields):
    return entry(name, tarfile.SYMTYPE, linkname=target, **fields)


def hard_link(name, target):
    return entry(name, tarfile.LNKTYPE, linkname=target)


def layer(*entries, form=tarfile.PAX_FORMAT):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w", format=form) as tar:
        for info, content in entries:
            tar.addfile(info, io.BytesIO(content))
    return out.getvalue()


def busybox(*more):
    """A layer with nothing but Debian's static BusyBox."""
    program = pathlib.Path(shutil.which("busybox"))
    applets = set(run([program, "--list"]).stdout.split()) - {"busybox"}
    return layer(file("bin/busybox", program.read_bytes(), mode=0o755),
                 *(symlink(f"bin/{name}", "busybox") for name in sorted(applets)), *more)


def compress(tar, how):
    if how == "zstd":
        return run(["zstd", "-c"], input=tar, text=False).stdout
    return gzip.compress(tar, 1, mtime=0) if how == "gzip" else tar


class Image:
    """`extra` are blobs that only the annotations name."""

    def __init__(self, *tars, how="gzip", arch=ARCH, env=(), annotations=None, extra=()):
        self.arch = arch
        self.layers = [compress(tar, how) for tar in tars]
        steps = [{"created": "2026-01-02T03:04:05Z", "created_by": f"step {n}"}
                 for n in range(len(tars))]
        self.config = json.dumps({
            "architecture": arch, "os": "linux", "config": {"Env": list(env)},
            "history": [{"created_by": "ENV", "empty_layer": True}, *steps],
            "rootfs": {"type": "layers", "diff_ids": list(map(digest, tars))}}).encode()
        kind = "application/vnd.oci.image.layer.v1.tar" + (f"+{how}" if how else "")
        self.manifest = json.dumps({
            "schemaVersion": 2, "mediaType": MANIFEST, "annotations": annotations or {},
            "config": describe("application/vnd.oci.image.config.v1+json", self.config),
            "layers": [describe(kind, each) for each in self.layers]}).encode()
        self.digest = digest(self.manifest)
        self.blobs = {digest(each): each
                      for each in [self.manifest, self.config, *self.layers, *extra]}

    def files(self, name="image"):
        """Those of an OCI layout."""
        listed = describe(MANIFEST, self.manifest,
                          annotations={"org.opencontainers.image.ref.name": name})
        return {"oci-layout": b'{"imageLayoutVersion": "1.0.0"}',
                "index.json": json.dumps({"schemaVersion": 2, "manifests": [listed]}).encode(),
                **{f"blobs/sha256/{key[7:]}": blob for key, blob in self.blobs.items()}}

    def write(self, path, name="image"):
        for each, content in self.files(name).items():
            (path / each).parent.mkdir(parents=True, exist_ok=True)
            (path / each).write_bytes(content)
        return path

    def archive(self, name="image"):
        return layer(*(file(*each) for each in self.files(name).items()))


def index(*images):
    return json.dumps({"schemaVersion": 2, "mediaType": INDEX, "manifests": [
        describe(MANIFEST, each.manifest, platform={"os": "linux", "architecture": each.arch})
        for each in images]}).encode()


def store_files(server):
    """What a server's store holds, but for its lock."""
    root = server.state / "images"
    return {str(path.relative_to(root)): path.stat().st_size for path in root.rglob("*")
            if path.is_file() and path.name != ".lock"}


def pull(server, ref, tag="pulled", **more):
    return server.api("POST", "/api/images/pull", {"docker_ref": ref, "tag": tag, **more})


def listed(server):
    return {each["name"]: each for each in server.api("GET", "/api/images").json["images"]}
