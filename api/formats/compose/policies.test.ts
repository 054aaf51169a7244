import { expect, test } from "vitest";
import { convert } from "../../../test/support/formats.ts";
import { ingressAt, policiesBlocking, rulesOf } from "../../objects/policy-rules.ts";

const on = (networks, more = {}) => ({ image: "busybox", networks, ...more });

async function policiesOf(services, networks) {
  const { objects, losses } = await convert(JSON.stringify({ name: "shop", services, networks }));
  expect(losses).toEqual([]);
  return objects
    .filter(({ kind }) => kind === "NetworkPolicy")
    .map((policy) => ({ ...policy, metadata: { ...policy.metadata, namespace: "default" } }));
}

const holder = (labels) => ({ ip: "10.208.0.2", namespace: "default", labels });
const member = (name, key = "service") =>
  holder({ "orchctl.dev/project": "shop", [`orchctl.dev/${key}`]: `shop-${name}` });

test("a project whose services all share a network gets no policy", async () => {
  expect(await policiesOf({ a: on(["x"]), b: on(["x", "y"]) }, { x: {}, y: {} })).toEqual([]);
});

test.each([
  ["app", "db", 5432, true, member("app")],
  ["a one-off like app", "db", 5432, true, member("app", "like")],
  ["proxy", "db", 5432, false, member("proxy")],
  ["a task of no project", "db", 5432, false, holder({})],
  ["the Ingress", "app", 8000, true, ingressAt("192.0.2.1")],
  ["db", "proxy", 80, true, member("db")],
  ["db", "proxy", 81, false, member("db")],
  ["a task of no project", "proxy", 81, true, holder({})],
])("from %s to %s on port %i: %s", async (_, to, port, isAllowed, from) => {
  const policies = await policiesOf(
    {
      proxy: on(["front", "edge"], { ports: ["8080:80"] }),
      app: on(["front", "back"]),
      db: on(["back"]),
    },
    { front: {}, back: {}, edge: { external: true } },
  );
  const blocking = policiesBlocking(policies, { from, to: member(to), port }, () => undefined);
  expect(blocking.length === 0).toBe(isAllowed);
});

test("only a service that is on internal networks alone loses the outside", async () => {
  const policies = await policiesOf(
    { app: on(["default", "back"]), db: on(["back"]) },
    { back: { internal: true } },
  );
  const limited = policies.filter((policy) => rulesOf(policy, "Egress") !== undefined);
  expect(limited.map(({ metadata }) => metadata.name)).toEqual(["shop-db"]);
});
