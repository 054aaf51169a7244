import { readFileSync } from "node:fs";
import { until } from "./child.ts";
import { Docker } from "./docker.ts";
import type { Host } from "./host.ts";

/** A root file system with only /etc. */
const SKELETON = `mkdir -p skeleton && cd skeleton && mkdir -p etc/apt/sources.list.d etc/apt/preferences.d etc/apt/apt.conf.d usr root/.ssh tmp opt var/lib/dpkg var/cache/apt/archives/partial var/lib/apt/lists/partial var/log var/tmp
for name in bin sbin lib lib64; do ln -s usr/$name $name; done; ln -s /run var/run; chmod 1777 tmp
printf 'root:*:0:0::/root:/bin/sh\\nsshd:*:100:65534::/run/sshd:/bin/false\\n' >etc/passwd; printf 'root:x:0:\\ndocker:x:99:\\n' >etc/group
: >etc/machine-id; : >var/lib/dpkg/status; cp -L /etc/os-release etc/; cp -a /etc/alternatives etc/
ssh-keygen -q -N '' -t ed25519 -f host-key; cp "$0" root/.ssh/authorized_keys
tar -c . | docker import --change 'ENV PATH=/usr/local/bin:/usr/bin:/usr/sbin' - skeleton`;

/** Its /usr is a copy on write of this machine's, without Node and without the units that would start by themselves. */
const BOOT = `mkdir -p /layers/upper /layers/work
mount -t overlay -o lowerdir=/usr,upperdir=/layers/upper,workdir=/layers/work overlay /usr
rm -rf /usr/bin/node /usr/bin/nodejs /usr/local/bin/* /usr/lib/systemd/system/*.wants /usr/lib/systemd/system-generators
mkdir -p /run/sshd /etc/systemd/system
/usr/sbin/sshd -f /dev/null -h /host-key -o UsePAM=no -o StrictModes=no
umount -R /sys/fs/cgroup; mount -t cgroup2 cgroup2 /sys/fs/cgroup
exec /usr/lib/systemd/systemd --unit=basic.target`;

/** A container that stands for a new server: it has systemd, sshd and the host's network to itself, and no Node. */
export class Machine {
  readonly host: Host;
  readonly #docker: Docker;

  /** `publicKey` is the file of the key that root accepts. `folder` is shared with it. */
  static async on(host: Host, publicKey: string, folder: string): Promise<Machine> {
    const docker = await Docker.on(host, { bridge: "none", iptables: false });
    await host.run("sh", "-ec", SKELETON, publicKey);
    const volumes = [
      "/usr:/usr:ro",
      `${folder}:${folder}:ro`,
      "/layers",
      "/var/lib/docker",
      "/var/lib/containerd",
    ];
    const flags =
      "--detach --name=machine --network=host --cgroupns=private --tmpfs=/run:exec --env=container=docker";
    await docker.run(
      "run",
      ...flags.split(" "),
      // What an engine and an agent inside it need.
      ...["SYS_ADMIN", "NET_ADMIN", "SYS_PTRACE"].map((name) => `--cap-add=${name}`),
      ...["apparmor", "seccomp", "systempaths"].map((name) => `--security-opt=${name}=unconfined`),
      `--hostname=${host.name}`,
      ...volumes.map((each) => `--volume=${each}`),
      "skeleton",
      "sh",
      "-ec",
      BOOT,
    );
    const machine = new Machine(host, docker);
    await until("systemd is up", () => machine.run("systemctl is-active basic.target"));
    return machine;
  }

  private constructor(host: Host, docker: Docker) {
    this.host = host;
    this.#docker = docker;
  }

  /** Its line for ssh's known_hosts. */
  get knownHost(): string {
    return `${this.host.address} ${readFileSync(`${this.host.folder}/skeleton/host-key.pub`, "utf8")}`;
  }

  run(script: string): Promise<string> {
    return this.#docker.run("exec", "machine", "sh", "-ec", script);
  }
}
