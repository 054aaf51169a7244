import { expect, test } from "vitest";
import {
  Cluster,
  deployment,
  Docker,
  IDLE,
  pipeline,
  service,
  task,
  useLab,
  WEB,
} from "../support/lab.ts";

const lab = useLab();

/** ufw keeps its state in /etc, and sets the kernel up from there, so it gets a copy of its own. */
const UFW = `[ -d etc-ufw ] || { cp -r /etc/ufw etc-ufw; : >etc-ufw/sysctl.conf; sed 's/^IPV6=.*/IPV6=no/' /etc/default/ufw >ufw-defaults; echo LOGLEVEL=off >>etc-ufw/ufw.conf; }
mount --bind etc-ufw /etc/ufw && mount --bind ufw-defaults /etc/default/ufw && exec ufw "$@"`;

test("under ufw's defaults containers find Services and the API, and doctor names what is closed", async () => {
  const host = await lab.host("h1");
  const ufw = (...args) => host.run("unshare", "--mount", "sh", "-c", UFW, "sh", ...args);
  await Docker.on(host);
  await ufw("--force", "enable");
  const cluster = await Cluster.start(host);
  const web = service("web", { selector: { app: "web" }, ports: [{ port: 80, targetPort: 8080 }] });
  await cluster.apply(
    [
      deployment("web", { image: "busybox", command: WEB }),
      web,
      task("client", { image: "busybox", command: IDLE, restartPolicy: "Always" }),
    ],
    "--wait",
  );
  await expect
    .poll(() => cluster.ctl("exec", "client", "--", "timeout", "5", "wget", "-qO-", "web"))
    .toBe("from the image");
  const step = {
    name: "a",
    image: "busybox",
    injectApiToken: true,
    command: 'set -- $(echo "${ORCH_API_URL#*//}" | tr : " "); nc -w 3 "$1" "$2" -e true',
  };
  await cluster.apply(pipeline("api", { tasks: [step] }), "--wait");

  const doctor = async () =>
    (await cluster.try("doctor", "--data-dir", cluster.server.dataDir)).stdout;
  expect(await doctor()).toMatch(new RegExp(`ok +names.*ufw allow ${cluster.port}/tcp`, "s"));
  await ufw("allow", `${cluster.port}/tcp`);
  await host.run(
    "nft",
    "add table ip strict; add chain ip strict input { type filter hook input priority 5; }; add rule ip strict input meta l4proto udp drop",
  );
  const found = await doctor();
  expect([found, found]).toEqual([
    expect.stringMatching(/fail +names/),
    expect.not.stringContaining("ufw allow"),
  ]);
});
