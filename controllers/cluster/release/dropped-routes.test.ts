import { expect, test } from "vitest";
import { Ingresses } from "../../../api/objects/ingress.ts";
import { withDroppedRoutes } from "./dropped-routes.ts";

const backend = { service: { name: "web", port: { number: 80 } } };
const rule = (host, ...paths) => ({
  host,
  http: { paths: paths.map((path) => ({ path, pathType: "Prefix", backend })) },
});
const ingress = (spec) => ({
  apiVersion: Ingresses.apiVersion,
  kind: Ingresses.kind,
  metadata: { name: "web" },
  spec,
});

function written(stored, ...wanted) {
  const all = wanted.map((spec) => ({ kind: Ingresses, object: ingress(spec) }));
  return withDroppedRoutes(all[0], ingress(stored), all).object.spec;
}

test("a dropped path and a dropped host are kept, and only once", () => {
  const wanted = { rules: [rule("a.test", "/")] };
  const first = written({ rules: [rule("a.test", "/", "/api"), rule("b.test", "/")] }, wanted);
  expect(first.rules).toEqual([rule("a.test", "/"), rule("a.test", "/api"), rule("b.test", "/")]);
  expect(written(first, wanted)).toEqual(first);
});

test("a route that moves to another Ingress is given up", () => {
  const [own, other] = [{ rules: [rule("a.test", "/")] }, { rules: [rule("b.test", "/")] }];
  expect(written({ rules: [...own.rules, ...other.rules] }, own, other)).toEqual(own);
});

test("a dropped host keeps its certificate, unless its Secret is now another host's", () => {
  const site = (host, secretName) => ({ rules: [rule(host, "/")], tls: [{ secretName }] });
  expect(written(site("a.test", "a"), site("b.test", "b")).tls).toEqual([
    { secretName: "b" },
    { secretName: "a", hosts: ["a.test"] },
  ]);
  const shared = { ...site("b.test"), tls: [{ secretName: "a", hosts: ["b.test"] }] };
  expect(written(site("a.test", "a"), shared).tls).toEqual(shared.tls);
});
