import { expect, test } from "vitest";
import { outcomeOf, service, startServer, task } from "../../../test/support/server.ts";
import { Ingresses } from "../../objects/ingress.ts";
import { Nodes } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";

const exposed = (name, nodePort?) =>
  service(name, { type: "NodePort", ports: [{ port: 80, nodePort }] });

test("a Service keeps its address and node port through a change that leaves them out", async () => {
  const { admin } = await startServer();
  const { metadata, spec } = await admin.add(exposed("s"));
  const changed = await admin.patch(Services, metadata, {
    spec: { clusterIP: null, ports: [{ port: 80, targetPort: 8080 }] },
  });
  expect(spec).toMatchObject({
    clusterIP: expect.any(String),
    ports: [{ nodePort: expect.any(Number) }],
  });
  expect(changed.spec).toMatchObject({
    clusterIP: spec.clusterIP,
    ports: [{ nodePort: spec.ports[0].nodePort, targetPort: 8080 }],
  });
});

test("an address is given to one Service only", async () => {
  const { admin } = await startServer();
  const { clusterIP } = (await admin.add(exposed("first"))).spec;
  expect(
    await outcomeOf(admin.add(service("second", { clusterIP, ports: [{ port: 80 }] }))),
  ).toMatch(/^Invalid: .*spec\.clusterIP: must be a free address/);
});

test("of several that ask for one port at once, one gets it", async () => {
  const { admin } = await startServer();
  const outcomes = await Promise.all(
    ["a", "b", "c", "d"].map((name) => outcomeOf(admin.add(exposed(name, 30_080)))),
  );
  const taken = expect.stringContaining("port 30080/TCP is taken by Service");
  expect(outcomes.toSorted()).toEqual([taken, taken, taken, "ok"]);
});

test("a port is free again once its holder is deleted", async () => {
  const { admin } = await startServer();
  const { metadata } = await admin.add(exposed("s", 30_080));
  const published = task("t", {
    image: "busybox",
    ports: [{ containerPort: 80, hostPort: 30_080 }],
  });
  expect(await outcomeOf(admin.add(published))).toContain("taken by Service default/s");
  await admin.delete(Services, metadata);
  expect(await outcomeOf(admin.add(published))).toBe("ok");
});

test("a host name belongs to the namespace that first used it", async () => {
  const server = await startServer();
  await server.addNamespace("other");
  const backend = { service: { name: "s", port: { number: 80 } } };
  const spec = { rules: [{ host: "shop.example.com", http: { paths: [{ backend }] } }] };
  const claim = (namespace) =>
    outcomeOf(server.admin.create(Ingresses, { metadata: { namespace, name: "i" }, spec }));
  expect(await claim("default")).toBe("ok");
  expect(await claim("other")).toContain("shop.example.com is taken by Ingress default/i");
});

test("nodes that join at once each get a subnet of their own", async () => {
  const server = await startServer();
  await Promise.all(["a", "b", "c"].map((name) => server.asNode(name)));
  const subnets = (await server.admin.list(Nodes)).items.map(({ spec }) => spec.podCIDR);
  expect([...new Set(subnets)]).toEqual(Array(3).fill(expect.stringMatching(/\.0\/24$/)));
});
