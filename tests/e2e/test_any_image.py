"""Sheds from images that were not made for this server: plain ones, and the Go shed's."""
import json
import pathlib
import shutil

import pytest

from harness import BIN, FAST_BACKEND, run
from oci import Image, busybox, digest, file, folder, layer, listed, pull, store_files
from registries import Standin

ODD = "two\nlines, 'quotes' and $dollars"


@pytest.fixture(scope="module")
def standin():
    with Standin() as made:
        yield made


@pytest.mark.every_backend
def test_bare_busybox(server, new_shed, standin):
    image = Image(busybox(), env=[f"ODD={ODD}", "HOME=/root"])
    name = new_shed(image=standin.add(image, "bare"))
    assert server.get(name)["image_digest"] == image.digest
    said = server.ssh(name, 'id; pwd; touch mine; hostname; sudo id -u; printf %s "$ODD"').stdout
    assert said == f"uid=1000(shed) gid=1000(shed) groups=1000(shed)\n/home/shed\n{name}\n0\n{ODD}"
    assert listed(server)[f"{standin.host}/some/image:bare"]["in_use"]
    refused = server.api("DELETE", f"/api/images/{image.digest}")
    assert refused.status == 409 and f"shed '{name}'" in refused.json["error"]["message"]
    copy = run(["sftp", *server.ssh_options(), f"{name}@127.0.0.1"], check=False)
    assert "this shed has no sftp-server" in copy.stderr
    if server.backend == "qemu":
        pinned, base = (server.api("GET", f"/api/images/inspect/{each}").json["manifest"]
                        for each in (image.digest, "base"))
        assert pinned["kernel_digest"] == base["kernel_digest"]


def test_uid_1000_is_taken_and_the_profile_resets_path(server, new_shed, standin):
    image = Image(busybox(
        file("etc/passwd", b"root:x:0:0::/root:/bin/sh\nnode:x:1000:1000::/home/node:/bin/sh\n"
             b"web:x:33:33::/:/bin/sh"),
        file("etc/group", b"root:x:0:\nnode:x:1000:\n"), folder("home/node", uid=1000, gid=1000),
        file("etc/profile",
             b"PATH=/usr/local/bin:/bin\nfor f in /etc/profile.d/*.sh; do . $f; done"),
        file("opt/it's here/tool", b"#!/bin/sh\necho found", mode=0o755)),
        env=["PATH=/opt/it's here:/usr/local/bin:/bin"])
    name = new_shed(image=standin.add(image, "taken"))
    said = server.ssh(name, "whoami; id -u; echo ~; touch /home/node/mine; tool").stdout
    assert said == "shed\n1000\n/home/shed\nfound\n"
    assert server.ssh(name, "sudo -n -u web A=b sh -c 'whoami; echo $A'").stdout == "web\nb\n"
    for command, complaint in [("sudo -u web sudo id", "only the user shed"),
                               ("sudo -u nobody-here id", "no user"), ("sudo -z id", "usage")]:
        done = server.ssh(name, command, check=False)
        assert (done.returncode, done.stdout) == (1, "") and complaint in done.stderr
    passwd = server.ssh(name, "cat /etc/passwd").stdout
    assert server.api("POST", f"/api/sheds/{name}/stop").status == 200
    assert server.ssh(name, "sudo cat /etc/passwd").stdout == passwd


def test_hooks_get_the_images_variables(server, new_shed, standin):
    image = Image(busybox(
        file("home/shed/.shed/provision.yaml", b"hooks: {install: install.sh}\n"),
        file("home/shed/install.sh", b"#!/bin/sh\necho $FLAVOUR >~/seen\n", mode=0o755, uid=1000)),
        env=["FLAVOUR=mint"])
    assert server.ssh(new_shed(image=standin.add(image, "hooks")), "cat seen").stdout == "mint\n"


@pytest.mark.parametrize("policy, boots", [("missing", "old"), ("always", "new"), ("never", "old")])
def test_pull_policy(make_server, standin, policy, boots):
    images = {each: Image(busybox(), layer(file(each))) for each in ("old", "new")}
    ref = standin.add(images["old"], policy)
    server = make_server({FAST_BACKEND: {"pull_policy": policy, "default_image": "mine",
                                         "image_aliases": {"mine": ref}}})
    if policy == "never":
        refused = server.api("POST", "/api/sheds", {"name": "a"})
        assert refused.status == 400 and "pull_policy" in refused.json["error"]["message"]
    pull(server, ref, "labelled")
    standin.add(images["new"], policy)
    assert server.create("a")["image_digest"] == images[boots].digest
    assert server.create("b", image="labelled")["image_digest"] == images["old"].digest
    if server.backend == "container":
        assert "tags/base.json" not in store_files(server)


@pytest.mark.container
def test_the_host_mounts_a_ready_made_filesystem_only_if_told_to_trust_it(make_server, standin):
    server = make_server()
    pull(server, standin.add(Image(busybox(file("made-elsewhere"))), "plain"))
    root = pathlib.Path(listed(server)["pulled"]["path"]).read_bytes()
    image = Image(extra=[root, b"initrd"], annotations={
        "io.shed.rootfs.erofs.digest": digest(root), "io.shed.initrd.digest": digest(b"initrd"),
        "io.shed.variant": "base"})
    assert pull(server, standin.add(image, "ready"), "base").status == 200
    refused = server.api("POST", "/api/sheds", {"name": "a"})
    assert refused.status == 400 and not server.get("a")
    assert f"add {image.digest} to container.trusted_images" in refused.json["error"]["message"]
    server.stop()
    server.config["container"]["trusted_images"] = [image.digest[:20]]
    server.write_config()
    assert "all 64 digits" in run(server.command("serve"), env=server.env, check=False).stderr
    server.config["container"]["trusted_images"] = [image.digest]
    server.start().create("a")
    server.ssh("a", "test -e /made-elsewhere")


@pytest.mark.container
def test_base_stays_the_servers_own_when_it_comes_back_from_an_archive(make_server, tmp_path):
    for name in ("layer", "vmlinux", "modules.cpio"):
        (tmp_path / name).write_bytes(busybox())
    run([BIN / "shed-flatten", tmp_path / "rootfs.erofs", "seed", tmp_path / "layer"])
    server = make_server(env={"SHED_BASE_IMAGE_DIR": str(tmp_path),
                              "SHED_CACHE_DIR": str(tmp_path / "cache")})
    server.create("a")
    server.cli("stop", "a")
    for command in (["save", "base", "-o"], ["load", "-i"]):
        server.cli("--config", server.config_file, "image", *command, tmp_path / "base.tar")
    shutil.rmtree(tmp_path / "cache")
    assert server.api("POST", "/api/sheds/a/start").status == 200


GO_INIT = b"""#!/bin/busybox sh
export PATH=/bin
/bin/busybox --install -s /bin
mkdir -p /dev /proc /lower /upper /new
mount -t devtmpfs none /dev
mount -t proc none /proc
for each in /modules/*.ko; do insmod $each; done
for word in $(cat /proc/cmdline); do
    case $word in shed.upper=*) upper=${word#*=};; shed.lower=*) lower=${word#*=};; esac
done
if [ "$(dd if=$upper bs=16 skip=64 count=1 2>/dev/null)" = SHED-FRESH-UPPER ]; then
    mke2fs -b 4096 -i 1048576 $upper && fresh=yes
fi
mount -t erofs $lower /lower && mount -t ext4 $upper /upper || exit
mkdir -p /upper/data /upper/work
mount -t overlay -o lowerdir=/lower,upperdir=/upper/data,workdir=/upper/work none /new
echo "fresh=$fresh" >>/new/boots
cp /agent.pl /new/
# This one flushes nothing, so only a flush before it keeps what was written.
printf '#!/bin/sh\\necho b >/proc/sysrq-trigger\\n' >/new/usr/local/sbin/reboot
chmod +x /new/usr/local/sbin/reboot
mount --move /dev /new/dev
mount --move /proc /new/proc
exec switch_root /new /usr/bin/perl /agent.pl
"""


@pytest.mark.vm
def test_an_image_made_for_the_go_shed(server, shed, new_shed, tmp_path):
    """It has the base's kernel and root, and an initrd and an agent of its own."""
    blobs = server.state / "images/blobs/sha256"
    base = json.loads((blobs / server.get(shed)["image_digest"][7:]).read_text())["annotations"]
    (tmp_path / "bin").mkdir()
    shutil.copy(shutil.which("busybox"), tmp_path / "bin")
    shutil.copy(pathlib.Path(__file__).with_name("go_agent.pl"), tmp_path / "agent.pl")
    (tmp_path / "init").write_bytes(GO_INIT)
    (tmp_path / "init").chmod(0o755)
    initrd = (blobs / base["io.shed.modules.digest"][7:]).read_bytes() + run(
        ["cpio", "-o", "-Hnewc"], input=b"bin\nbin/busybox\ninit\nagent.pl\n", cwd=tmp_path,
        text=False).stdout
    borrowed = {key: base[key] for key in ("io.shed.kernel.digest", "io.shed.rootfs.erofs.digest")}
    image = Image(layer(), extra=[initrd],
                  annotations={**borrowed, "io.shed.initrd.digest": digest(initrd)})
    server.cli("--config", server.config_file, "image", "load", "-i", "-",
               input=image.archive("go"), text=False)

    name = new_shed(image="go", cpus=1, upper_size_bytes=1 << 30)
    refused = server.api("POST", f"/api/sheds/{name}/fork", {"name": "go-fork"})
    assert refused.status == 500 and "Stop it" in refused.json["error"]["message"]
    assert server.ssh(name, "echo kept >/note; echo merged >&2").stdout == "merged\n"
    assert server.cli("stop", name).stderr == ""
    assert server.ssh(name, "cat /note /boots").stdout == "kept\nfresh=yes\nfresh=\n"
