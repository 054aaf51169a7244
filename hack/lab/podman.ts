import { existsSync } from "node:fs";
import { join } from "node:path";
import { until } from "./child.ts";
import { IMPORT_BUSYBOX } from "./docker.ts";
import type { Host } from "./host.ts";

/** Serves Docker's API from Podman, at a host's DOCKER_HOST, with `busybox:latest` as its one image. */
export async function startPodman(host: Host): Promise<void> {
  if (host.namespace === undefined) throw new Error("Podman needs a host from `lab.host`");
  const path = (name: string): string => join(host.folder, name);
  // Podman's own default limits are above what a container of a test machine may set.
  const settings = host.file(
    "containers.conf",
    '[containers]\ndefault_ulimits = []\n[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\n',
  );
  const podman = [
    "podman",
    `--root=${path("root")}`,
    `--runroot=${path("run")}`,
    `--tmpdir=${path("tmp")}`,
    `--network-config-dir=${path("net")}`,
  ];
  // Its mounts and its state under /run go with it.
  const script = 'mount -t tmpfs none /run && exec "$@"';
  const serve = [...podman, "system", "service", "--time=0", host.env["DOCKER_HOST"] ?? ""];
  const service = host.lab.release(
    host.start(["unshare", "--mount", "sh", "-c", script, "sh", ...serve], {
      env: { CONTAINERS_CONF: settings },
    }),
  );
  host.lab.defer(async () => {
    await host.start([
      "sh",
      "-c",
      "docker ps --all --quiet | xargs --no-run-if-empty docker rm --force",
    ]).done;
    await service.stop();
  });
  await until(
    "Podman answers",
    async () => existsSync(path("docker.sock")) && host.run("docker", "version"),
  );
  await host.run("sh", "-c", IMPORT_BUSYBOX);
  // Podman's import loses the name.
  await host.run("docker", "tag", await host.run("docker", "images", "--quiet"), "busybox:latest");
}
