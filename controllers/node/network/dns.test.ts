import { expect, test } from "vitest";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { namesOf } from "./endpoint-cache.ts";
import { lookUp } from "./dns.ts";

const service = (name, spec, metadata) => ({
  metadata: { name, namespace: "shop", ...metadata },
  spec,
});
const services = [
  service("web", { clusterIP: "10.1.0.1" }),
  service("db", { clusterIP: "None" }),
  service("mail", { externalName: "mail.example.com" }),
  service(
    "blog-my-db",
    { clusterIP: "10.1.0.2" },
    { labels: { [Label.project]: "blog" }, annotations: { [Annotation.aliases]: "My_DB" } },
  ),
];
const endpoints = {
  named: (name) => new Set(services.filter((each) => namesOf(each).includes(name))),
  addressesOf: () => [
    { ip: "10.2.0.1", hostname: "db-0" },
    { ip: "10.2.0.2", hostname: "db-1" },
  ],
};

test.each([
  ["web.shop.svc.cluster.local", { addresses: ["10.1.0.1"] }],
  ["WEB.shop.svc.cluster.local.", { addresses: ["10.1.0.1"] }],
  ["web.shop", { addresses: ["10.1.0.1"] }],
  ["db.shop.svc", { addresses: ["10.2.0.1", "10.2.0.2"] }],
  ["db-1.db.shop.svc.cluster.local", { addresses: ["10.2.0.2"] }],
  ["mail.shop", { alias: "mail.example.com" }],
  ["my_db.blog.shop.project.cluster.local", { addresses: ["10.1.0.2"] }],
  ["my_db.wiki.shop.project.cluster.local", null],
  ["db-2.db.shop.svc.cluster.local", null],
  ["example.com", undefined],
])("%s stands for %j", (name, expected) => expect(lookUp(endpoints, name)).toEqual(expected));
