import { randomUUID } from "node:crypto";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { AwsClient } from "aws4fetch";
import { until } from "./child.ts";
import type { Host } from "./host.ts";

const PORT = 7480;
const LOGIN = { AWS_ACCESS_KEY_ID: "made-up-key-id", AWS_SECRET_ACCESS_KEY: "made-up-secret-key" };

export interface S3 {
  /** As the lab's hosts reach it. */
  url: string;
  /** As this process does. */
  localUrl: string;
  login: typeof LOGIN;
  makeBucket(name: string): Promise<void>;
}

/** Ceph's S3 gateway, over one monitor and one disk in memory. It checks signatures as AWS does. */
export async function startS3(host: Host): Promise<S3> {
  const { address, folder } = host;
  const [cluster, disk] = [randomUUID(), randomUUID()];
  const settings = {
    fsid: cluster,
    "mon host": `v2:${address}:3300`,
    "auth cluster required": "none",
    "auth service required": "none",
    "auth client required": "none",
    "ms mon client mode": "crc",
    "auth allow insecure global id reclaim": false,
    "run dir": folder,
    "log file": "/dev/null",
    "mon cluster log file": "/dev/null",
    "crash dir": folder,
    "mon data": join(folder, "mon"),
    "mon data avail crit": 0,
    "paxos propose interval": 0.05,
    "osd data": join(folder, "osd"),
    "osd objectstore": "memstore",
    "memstore device bytes": 2 ** 32,
    "osd pool default size": 1,
    "osd pool default pg num": 1,
    "osd pool default pgp num": 1,
    "osd pool default pg autoscale mode": "off",
    "osd crush chooseleaf type": 0,
    "rgw data": folder,
    "rgw frontends": `beast port=${PORT}`,
    "rgw thread pool size": 16,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}`);
  host.env["CEPH_CONF"] = host.file("ceph.conf", `[global]\n${lines.join("\n")}\n`);
  mkdirSync(join(folder, "osd"));
  const monitors = join(folder, "monmap");
  await host.run(
    "monmaptool",
    "--create",
    "--fsid",
    cluster,
    "--addv",
    "a",
    `[v2:${address}:3300]`,
    monitors,
  );
  await host.run("ceph-mon", "--mkfs", "-i", "a", "--monmap", monitors);
  host.start(["ceph-mon", "-f", "-i", "a"]);
  await host.run("ceph", "osd", "new", disk);
  await host.run("ceph-osd", "--mkfs", "-i", "0", "--osd-uuid", disk);
  host.start(["ceph-osd", "-f", "-i", "0"]);
  const keys = [
    "--access-key",
    LOGIN.AWS_ACCESS_KEY_ID,
    "--secret-key",
    LOGIN.AWS_SECRET_ACCESS_KEY,
  ];
  await host.run(
    "radosgw-admin",
    "user",
    "create",
    "--uid",
    "lab",
    "--display-name",
    "lab",
    ...keys,
  );
  host.start(["radosgw", "-f"]);

  const localUrl = `http://127.0.0.1:${await host.forward(PORT)}`;
  await until("S3 answers", async () => (await fetch(localUrl)).text());
  const client = new AwsClient({
    accessKeyId: LOGIN.AWS_ACCESS_KEY_ID,
    secretAccessKey: LOGIN.AWS_SECRET_ACCESS_KEY,
    service: "s3",
  });
  async function makeBucket(name: string): Promise<void> {
    const response = await client.fetch(`${localUrl}/${name}`, { method: "PUT" });
    if (!response.ok) throw new Error(await response.text());
  }
  return { url: `http://${address}:${PORT}`, localUrl, login: LOGIN, makeBucket };
}
