"""Hosts as network namespaces, on a bridge in a namespace of its own. None has a route to anything else."""

import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.hosts.processes import Process, wait_until

PROGRAMS = ("ip", "nft", "unshare", "vde_switch", "wirefilter")
_SWITCH = "switch"
_LONGEST_HEADER = 1450  # bytes
_HOOKS = {"input": "saddr", "output": "daddr"}  # with the field that names the other end
# A host sees its own folder in the place of the one that holds them all.
_ENTER = 'hostname "$0" && mount --bind "$1/$0" "$1" && cd "$1" && shift && exec "$@"'


class Network(ExitStack):
    def __init__(self, folder: Path, hosts: Sequence[str]) -> None:
        super().__init__()
        self.folder = folder
        self.addresses = {host: f"10.77.0.{number}" for number, host in enumerate(hosts, 1)}

    def build(self) -> None:
        for name in (_SWITCH, *self.addresses):
            (self.folder / name).mkdir(parents=True)
            subprocess.run(["ip", "netns", "add", self._namespace(name)], check=True)
            self.callback(subprocess.run, ["ip", "netns", "delete", self._namespace(name)])
        self._ip(_SWITCH, "link add name lan up type bridge")
        for host, address in self.addresses.items():
            link = f"link add name {host} up master lan type veth peer eth0 netns {self._namespace(host)}"
            self._ip(_SWITCH, link)
            self._ip(host, f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up")
            chains = (
                f"add chain ip faults {hook} {{ type filter hook {hook} priority 0; }}" for hook in _HOOKS
            )
            self._nft(host, "add table ip faults", *chains)

    def start(self, host: str, command: Sequence[object], env: dict[str, str]) -> Process:
        """With the host's own name, and its own folder as its home."""
        inside = ["unshare", "--mount", "--uts", "sh", "-c", _ENTER, host, self.folder, *command]
        own = {"HOME": str(self.folder), "TMPDIR": str(self.folder)}
        return self.enter_context(Process(self._within(host, *inside), self.folder / host, env | own))

    def cut(self, host: str, other: str | None = None) -> None:
        """Packets between the two, or all of the host's, vanish without a word."""
        for hook, end in _HOOKS.items():
            match = f"ip {end} {self.addresses[other]}" if other else f"ip {end} 10.77.0.0/24"
            self._nft(host, f"add rule ip faults {hook} {match} counter drop")

    def stall_uploads(self, host: str, other: str) -> None:
        """A request's header still gets through, but no long body."""
        match = f"ip daddr {self.addresses[other]} meta length > {_LONGEST_HEADER}"
        self._nft(host, f"add rule ip faults output {match} counter drop")

    def lose(self, host: str, per_thousand: int) -> None:
        self._nft(
            host, f"add rule ip faults input iif eth0 numgen random mod 1000 < {per_thousand} counter drop"
        )

    def dropped(self, host: str) -> int:
        """Packets, since it was last healed."""
        listed = subprocess.check_output(self._within(host, "nft", "--json", "list", "ruleset"))
        rules = [item["rule"]["expr"] for item in json.loads(listed)["nftables"] if "rule" in item]
        return sum(step["counter"]["packets"] for rule in rules for step in rule if "counter" in step)

    def heal(self, host: str) -> None:
        self._nft(host, "flush table ip faults")

    @contextmanager
    def delayed(self, host: str, milliseconds: float, jitter: float) -> Iterator[None]:
        """Both ways on its link, in user space: not every kernel has netem."""
        near, far, side = f"a-{host}", f"b-{host}", f"s-{host}"
        folder = self.folder / _SWITCH
        self._ip(
            _SWITCH,
            f"link add name {side} up type bridge",
            *(f"tuntap add dev {tap} mode tap" for tap in (near, far)),
            f"link set {near} up master {side}",
            f"link set {far} up master lan",
            f"link set {host} master {side}",
        )
        hub = self._within(_SWITCH, "vde_switch", "--hub", "--tap", near, "--sock", folder / host)
        wire = self._within(_SWITCH, "wirefilter", "-v", f"{folder / host}:tap://{far}")
        try:
            with Process(hub, folder, {}):
                wait_until((folder / host / "ctl").exists, "the hub to start")
                with Process([*wire, "-d", f"{milliseconds}+{jitter}"], folder, {}):
                    yield
        finally:
            (folder / host / "ctl").unlink(missing_ok=True)
            self._ip(_SWITCH, f"link set {host} master lan", *(f"link delete {n}" for n in (near, far, side)))

    def _namespace(self, name: str) -> str:
        return f"hch-{os.getpid()}-{name}"

    def _within(self, name: str, *command: object) -> list[str]:
        return ["ip", "netns", "exec", self._namespace(name), *map(str, command)]

    def _ip(self, name: str, *lines: str) -> None:
        command = ["ip", "-netns", self._namespace(name), "-batch", "-"]
        subprocess.run(command, input="\n".join(lines), text=True, check=True)

    def _nft(self, host: str, *lines: str) -> None:
        subprocess.run(self._within(host, "nft", "-f", "-"), input="\n".join(lines), text=True, check=True)
