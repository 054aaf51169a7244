import { beforeAll, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { daemonSet, service, useLab, WEB } from "../support/lab.ts";

const lab = useLab();
let machines, cluster;
beforeAll(async () => {
  machines = await startMachines(lab, 2);
  ({ cluster } = await formCluster(machines));
  await cluster.apply(
    daemonSet("web", {
      image: "busybox",
      command: WEB,
      readinessProbe: { httpGet: { port: 8080 }, periodSeconds: 1 },
    }),
    "--wait",
  );
});

const get = ({ host }, port) =>
  host
    .run("timeout", "3", "busybox", "wget", "-qO-", `http://127.0.0.1:${port}/`)
    .catch(() => "no answer");

test("a port that a machine listens on, even on loopback, is left to it and reported", async () => {
  const [first, second] = machines;
  second.host.file("www/index.html", "the machine's own");
  const own = second.host.start(["busybox", "httpd", "-f", "-p", "127.0.0.1:5432", "-h", "www"]);
  await expect.poll(() => get(second, 5432)).toBe("the machine's own");
  await cluster.apply(
    service("web", { type: "LoadBalancer", ports: [{ port: 5432, targetPort: 8080 }] }),
  );
  await expect.poll(() => get(first, 5432)).toBe("from the image");
  await expect
    .poll(async () => (await cluster.try("why", "service/web")).stdout)
    .toContain("does not get port 5432/TCP on h2");
  expect(await get(second, 5432)).toBe("the machine's own");

  await own.stop();
  await expect.poll(() => get(second, 5432)).toBe("from the image");
});

test("with Docker stopped, a task that fails its readiness probe leaves the routes", async () => {
  await cluster.apply(
    service("pair", {
      selector: { app: "web" },
      type: "NodePort",
      ports: [{ port: 80, targetPort: 8080, nodePort: 30_083 }],
    }),
  );
  const nodes = () =>
    cluster.ctl("get", "endpoints/pair", "-o", "jsonpath={.subsets[*].addresses[*].nodeName}");
  await expect.poll(nodes).toBe("h1 h2");
  await machines[1].docker.stop();
  await expect.poll(nodes).toBe("h1");
  const fourAnswers = async () => [
    await get(machines[0], 30_083),
    await get(machines[0], 30_083),
    await get(machines[0], 30_083),
    await get(machines[0], 30_083),
  ];
  await expect.poll(async () => new Set(await fourAnswers())).toEqual(new Set(["from the image"]));
  await machines[1].docker.start();
  await expect.poll(nodes).toBe("h1 h2");
});
