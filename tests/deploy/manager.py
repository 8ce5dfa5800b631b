"""A real systemd, as process 1 of namespaces of its own inside a test host.

It sees no unit but those that it is given, has a control group of its own, and cannot write to the
kernel's settings or to the machine's devices. So it leaves the machine's own services alone.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import pytest

from tests.lan.network import require
from tests.support import ROOT, wait_for

_SYSTEMD = Path("/lib/systemd/systemd")
_UNSHARE = "unshare --pid --fork --kill-child --mount-proc --ipc --cgroup --propagation=private"
_BOOT = f"""
mount --bind /proc/sys /proc/sys; mount -o remount,bind,ro /proc/sys
mount -t sysfs -o ro sysfs /sys
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir /run/dev; mount -t tmpfs -o mode=755 tmpfs /run/dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty /run/dev
test ! -d /dev/net || cp -a /dev/net /run/dev
mkdir /run/dev/pts /run/dev/shm; ln -s pts/ptmx /run/dev/ptmx
mount --move /run/dev /dev
mount -t devpts -o newinstance,ptmxmode=666 devpts /dev/pts
for folder in /var/tmp /var/log; do mount -t tmpfs tmpfs $folder; done
exec setpriv --bounding-set=-sys_time,-sys_module,-sys_boot,-sys_rawio env -i container=test \\
    SYSTEMD_UNIT_PATH=/run/units {_SYSTEMD} --system --unit=basic.target --log-target=null
"""
# The log goes to a file, as there is no journal. The Python under test may lie in a home or /tmp.
_DROP_IN = f"""
[Service]
StandardOutput=append:/run/service.log
ProtectHome=tmpfs
BindReadOnlyPaths={sys.base_prefix} {sys.prefix} {ROOT}
Environment=QUADPEER_PERIOD=0.25
RestartSec=0.1
"""


class Manager:
    def __init__(self, host, pid):
        self._host = host
        self._enter = "nsenter", f"--target={pid}", "--pid", "--mount"

    def systemctl(self, *arguments):
        return self._host.run(*self._enter, "systemctl", *arguments)

    def show(self, unit, *names):
        lines = self.systemctl("show", unit, f"--property={','.join(names)}").stdout.splitlines()
        values = dict(line.split("=", 1) for line in lines)
        return [values.get(name) for name in names]

    @property
    def log(self):
        return self._host.path("/run/service.log").read_text()


@contextlib.contextmanager
def real_systemd(host, unit):
    require("systemctl")
    with _own_control_group() as group:
        drop_ins = f"/run/units/{Path(unit).name}.d"
        host.sh(
            f"mkdir -p {drop_ins}; cp {unit} /run/units; cat >{drop_ins}/a.conf", input=_DROP_IN
        )
        for target in ("sysinit", "basic"):
            host.path(f"/run/units/{target}.target").write_text("[Unit]\n")
        script = f'echo $$ >{group}/cgroup.procs; exec {_UNSHARE} sh -ec "$0"'
        outer = host.start("sh", "-ec", script, _BOOT)
        try:
            wait_for(lambda: outer.popen.poll() or host.path("/run/systemd/private").exists())
            assert outer.popen.poll() is None, outer.stderr
            yield Manager(host, (group / "init.scope/cgroup.procs").read_text().split()[0])
        finally:
            outer.popen.kill()  # which ends process 1, and with it all the others


@contextlib.contextmanager
def _own_control_group():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    roots = [mount[1] for mount in mounts if mount[2] == "cgroup2"]
    current = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    try:
        group = Path(tempfile.mkdtemp(prefix="quadpeer-", dir=roots[0] + current))
    except (IndexError, OSError):
        pytest.skip("systemd needs a version 2 control group, and none can be made here")
    try:
        yield group
    finally:
        wait_for(lambda: "populated 0" in (group / "cgroup.events").read_text())
        for folder in [*sorted(filter(Path.is_dir, group.rglob("*")), reverse=True), group]:
            folder.rmdir()
