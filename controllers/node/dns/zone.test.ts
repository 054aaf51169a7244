import { expect, test } from "vitest";
import { parseResolvConf } from "./resolv-conf.ts";
import { Zone } from "./zone.ts";

const tasks = [{ ip: "10.2.0.1", hostname: "db-0" }, { ip: "10.2.0.2" }];
const service = (name, fields, ...aliases) => ({
  names: [`${name}.shop.svc.cluster.local`, ...aliases],
  tasks,
  ports: [{ name: "sql", protocol: "tcp", port: 5432 }],
  ...fields,
});
const zone = new Zone({
  running: [],
  services: [
    service("web", { address: "10.1.0.1" }),
    service("db", {}),
    service("mail", { alias: "mail.example.com" }),
    service("blog-my-db", { address: "10.1.0.2" }, "my_db.blog.shop.project.cluster.local"),
  ],
});

test.each([
  ["web.shop.svc.cluster.local", { addresses: ["10.1.0.1"] }],
  ["WEB.shop.svc.cluster.local.", { addresses: ["10.1.0.1"] }],
  ["web.shop", { addresses: ["10.1.0.1"] }],
  ["db.shop.svc", { addresses: ["10.2.0.1", "10.2.0.2"] }],
  ["db-0.db.shop.svc.cluster.local", { addresses: ["10.2.0.1"] }],
  ["10-2-0-2.db.shop.svc.cluster.local", { addresses: ["10.2.0.2"] }],
  ["mail.shop", { alias: "mail.example.com" }],
  ["my_db.blog.shop.project.cluster.local", { addresses: ["10.1.0.2"] }],
  ["_sql._tcp.web.shop", { targets: [{ name: "web.shop.svc.cluster.local", port: 5432 }] }],
  [
    "_sql._tcp.db.shop.svc.cluster.local",
    {
      targets: [
        { name: "db-0.db.shop.svc.cluster.local", port: 5432 },
        { name: "10-2-0-2.db.shop.svc.cluster.local", port: 5432 },
      ],
    },
  ],
])("%s stands for %j", (name, expected) => expect(zone.lookUp(name)).toMatchObject(expected));

test.each([
  ["my_db.wiki.shop.project.cluster.local", null],
  ["db-2.db.shop.svc.cluster.local", null],
  ["_sql._udp.db.shop.svc.cluster.local", null],
  ["example.com", undefined],
  ["_sip._tcp.example.com", undefined],
])("%s gives %j", (name, expected) => expect(zone.lookUp(name)).toBe(expected));

test("resolv.conf is read as the C library reads it", () => {
  const text =
    "# nameserver 9.9.9.9\nnameserver 10.0.0.2 # ours\nnameserver x\nnameserver\t::1\ndomain a.test\nsearch b.test. c.test .\n";
  expect(parseResolvConf(text)).toEqual({
    servers: ["10.0.0.2", "::1"],
    search: ["b.test", "c.test"],
  });
});
