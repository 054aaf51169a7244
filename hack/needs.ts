import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";

/** Something that the machine has to have. */
export interface Need {
  what: string;
  met(): boolean;
  /** The Debian packages that provide it, if any do. */
  packages?: string[];
}

function succeeds(script: string): boolean {
  return (
    spawnSync("sh", ["-c", `PATH=$PATH:/usr/sbin:/sbin; ${script}`], { stdio: "ignore" }).status ===
    0
  );
}

function program(name: string, ...packages: string[]): Need {
  return { what: name, met: () => succeeds(`command -v ${name}`), packages };
}

const isRoot = (): boolean => process.getuid?.() === 0;

export const Needs = {
  root: { what: "root on Linux", met: () => process.platform === "linux" && isRoot() },
  etcd: program("etcd", "etcd-server"),
  etcdctl: program("etcdctl", "etcd-client"),
  dockerd: program("dockerd", "docker.io"),
  registry: program("docker-registry", "docker-registry"),
  htpasswd: program("htpasswd", "apache2-utils"),
  ip: program("ip", "iproute2"),
  nft: program("nft", "nftables"),
  iptables: program("iptables", "iptables"),
  systemd: program("systemd-analyze", "systemd"),
  git: program("git", "git"),
  ssh: program("ssh", "openssh-client"),
  sshd: program("sshd", "openssh-server"),
  mmdebstrap: program("mmdebstrap", "mmdebstrap"),
  setpriv: program("setpriv", "util-linux"),
  python: program("python3", "python3"),
  rustCoreutils: {
    what: "the Rust coreutils",
    met: () => existsSync("/usr/lib/cargo/bin/coreutils"),
    packages: ["rust-coreutils"],
  },
  openssl: program("openssl", "openssl"),
  compose: program("docker-compose", "docker-compose"),
  nginx: program("nginx", "nginx-light"),
  caddy: program("caddy", "caddy"),
  wrk: program("wrk", "wrk"),
  pebble: program("pebble", "pebble"),
  curl: program("curl", "curl"),
  wg: program("wg", "wireguard-tools"),
  wireguardGo: program("wireguard-go", "wireguard-go"),
  restic: program("restic", "restic"),
  radosgw: {
    what: "Ceph's S3 gateway",
    met: () => succeeds("command -v radosgw && command -v ceph-mon && command -v ceph-osd"),
    packages: ["radosgw", "ceph-mon", "ceph-osd"],
  },
  ufw: program("ufw", "ufw"),
  podman: program("podman", "podman", "catatonit", "containernetworking-plugins"),
  dpkg: program("dpkg-deb", "dpkg"),
  micromamba: program("micromamba"),
  arm64: {
    what: "an emulator of arm64",
    met: () =>
      succeeds("command -v qemu-aarch64-static") &&
      existsSync("/usr/aarch64-linux-gnu/lib/libstdc++.so.6"),
    packages: ["qemu-user-static", "libc6-arm64-cross", "libstdc++6-arm64-cross"],
  },
  tcpdump: program("tcpdump", "tcpdump"),
  chromium: program("chromium", "chromium"),
  busybox: {
    what: "a static busybox",
    met: () => succeeds("command -v busybox && ! ldd $(command -v busybox)"),
    packages: ["busybox-static"],
  },
  kubectl: {
    what: "kubectl 1.30 or later",
    met: () => succeeds("kubectl version --client | grep -Eq 'v1\\.([3-9][0-9])'"),
  },
} satisfies Record<string, Need>;

/** What it takes to make a test host with a Docker engine of its own. */
export const DOCKER_HOST_NEEDS: Need[] = [
  Needs.root,
  Needs.dockerd,
  Needs.busybox,
  Needs.ip,
  Needs.nft,
  Needs.iptables,
];

/** As root on Debian or Ubuntu, says which packages are lacking and installs them. */
export function installMissing(needs: readonly Need[]): void {
  const packages = [
    ...new Set(needs.filter((need) => !need.met()).flatMap((need) => need.packages ?? [])),
  ];
  if (packages.length === 0 || !isRoot() || !existsSync("/etc/debian_version")) return;
  console.log(`Installing the system packages that this machine lacks: ${packages.join(" ")}`);
  const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
  spawnSync("apt-get", ["update", "-qq"], { stdio: "inherit", env });
  spawnSync("apt-get", ["install", "-qq", "--yes", "--no-install-recommends", ...packages], {
    stdio: ["ignore", "ignore", "inherit"],
    env,
  });
}

/** For scripts that cannot do without. */
export function requireNeeds(needs: readonly Need[]): void {
  installMissing(needs);
  const unmet = needs.filter((need) => !need.met());
  if (unmet.length > 0) throw new Error(`this needs ${unmet.map(({ what }) => what).join(", ")}`);
}
