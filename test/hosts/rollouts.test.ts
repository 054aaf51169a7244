import { afterEach, beforeAll, describe, expect, test } from "vitest";
import { formCluster, startMachines } from "../../hack/lab/fleet.ts";
import { send, underLoad } from "../support/http.ts";
import { configMap, deployment, service, until, useLab, WEB } from "../support/lab.ts";
import { Project } from "../support/project.ts";

const lab = useLab();
let cluster, ingressPort;

const probe = { readinessProbe: { httpGet: { port: 8080 }, periodSeconds: 1 } };
const readyOf = async (app) =>
  (await cluster.tasks(`app=${app}`)).filter(
    ({ status, metadata }) => status.ready && !metadata.deletionTimestamp,
  );

beforeAll(async () => {
  const machines = await startMachines(lab, 3);
  ({ cluster } = await formCluster(machines));
  ingressPort = await machines[0].host.forward(80);
});

describe("a shop behind an Ingress, under steady load", () => {
  const shop = (spec = {}, more = {}) =>
    deployment(
      "shop",
      {
        image: "busybox",
        env: { PAGE: "${{ config.shop.page }}" },
        command: `echo $PAGE >/www/index.html; ${WEB}`,
        ...probe,
        ...spec,
      },
      { replicas: 3, ...more },
    );
  const backend = { service: { name: "shop", port: { number: 80 } } };
  const ingress = {
    apiVersion: "networking.k8s.io/v1",
    kind: "Ingress",
    metadata: { name: "shop" },
    spec: {
      rules: [
        { host: "shop.example.com", http: { paths: [{ path: "/", pathType: "Prefix", backend }] } },
      ],
    },
  };
  const visit = () =>
    send(`http://127.0.0.1:${ingressPort}/`, { headers: { host: "shop.example.com" } });
  const settled = () =>
    expect
      .poll(async () =>
        (await cluster.tasks("app=shop")).filter(({ metadata }) => metadata.deletionTimestamp),
      )
      .toEqual([]);
  const answersDuring = async (work) =>
    Object.keys(await underLoad(visit, () => work().then(settled))).toSorted();

  async function open(page) {
    await cluster.apply(
      [
        configMap("shop", { page }),
        shop(),
        service("shop", { ports: [{ port: 80, targetPort: 8080 }] }),
        ingress,
      ],
      "--wait",
    );
    await expect.poll(async () => (await visit()).text).toBe(`${page}\n`);
  }

  afterEach(async () => {
    await cluster.ctl("delete", "ingress/shop", "deployment/shop");
    await until("the port is closed", () =>
      visit().then(
        () => false,
        () => true,
      ),
    );
  });

  test("starts with a replica on each node, and opens the port only then", async () => {
    await expect(visit()).rejects.toThrow();
    await open("one");
    expect(new Set((await readyOf("shop")).map(({ status }) => status.nodeName)).size).toBe(3);
  });

  test("fails no request while a change of config rolls out", async () => {
    await open("one");
    expect(
      await answersDuring(() =>
        cluster.apply([configMap("shop", { page: "two" }), shop()], "--wait"),
      ),
    ).toEqual(["200 one", "200 two"]);
    expect((await visit()).text).toBe("two\n");
  });

  test.each([
    ["a broken image", { image: "absent", imagePullPolicy: "Never" }, /imagePullPolicy is Never/],
    [
      "a failing readiness probe",
      { readinessProbe: { httpGet: { port: 8080, path: "/gone" } } },
      /answered 404/,
    ],
  ])("fails no request while %s is rolled back, config included", async (_, spec, cause) => {
    await open("two");
    let result;
    const answers = await answersDuring(
      async () =>
        (result = await cluster.tryApply(
          [configMap("shop", { page: "broken" }), shop(spec, { progressDeadline: "10s" })],
          "--wait",
        )),
    );
    expect(result).toMatchObject({ code: 1, stdout: expect.stringMatching(cause) });
    expect(answers).toEqual(["200 two"]);
    expect((await cluster.json("get", "deployment/shop")).status).toMatchObject({
      phase: "RolledBack",
      readyReplicas: 3,
    });
  });

  test("fails no request while its only replica is drained off a node", async () => {
    await open("two");
    await cluster.apply(
      [
        configMap("shop", { page: "two" }),
        shop(
          {
            nodeRequirements: [
              { key: "kubernetes.io/hostname", operator: "NotIn", values: ["h1"] },
            ],
          },
          { replicas: 1 },
        ),
      ],
      "--wait",
    );
    await settled();
    const [{ status }] = await readyOf("shop");
    expect(await answersDuring(() => cluster.ctl("drain", status.nodeName))).toEqual(["200 two"]);
    expect((await readyOf("shop")).map((each) => each.status.nodeName)).toEqual([
      status.nodeName === "h2" ? "h3" : "h2",
    ]);
    await cluster.ctl("uncordon", status.nodeName);
  });
});

test("a deployed service with a host port keeps its node, and an unpinned bind is warned of", async () => {
  const web = {
    image: "busybox",
    init: true,
    command: "httpd -f -p 8080 -h /www",
    healthcheck: { test: "true" },
    ports: ["3905:8080"],
    environment: { VERSION: "one" },
  };
  const project = new Project(cluster, "port").write({ "compose.yaml": { services: { web } } });
  const deployedOn = async () => {
    await project.ctl("deploy");
    return (await project.tasksOf("web")).map(({ status }) => status.nodeName);
  };
  const first = await deployedOn();
  project.edit("compose.yaml", '"one"', '"two"');
  expect(await deployedOn()).toEqual(first);

  const binding = { ...web, volumes: [`${lab.folder}/bound:/data`] };
  project.write({ "compose.yaml": { services: { web: binding } } });
  expect((await project.try("deploy", "--dry-run")).stderr).toContain(
    "writes a folder of its node",
  );
});
