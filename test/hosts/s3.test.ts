import { readdirSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { S3Blobs } from "../../api/server/storage/s3-blobs.ts";
import { Bucket } from "../../api/server/storage/s3-bucket.ts";
import { blobsOf } from "../../cli/store-flags.ts";
import { startS3 } from "../../hack/lab/s3.ts";
import { systemClock } from "../../system/clock.ts";
import { blobsContract } from "../support/blobs-contract.ts";
import { Cluster, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
let s3, host;

beforeAll(async () => {
  host = await lab.host("s3");
  s3 = await startS3(host);
  await s3.makeBucket("blobs");
});

describe("blobs in S3", () => {
  blobsContract(() => {
    const flags: any = { dataDir: "/", blobUrl: "s3://blobs/some/prefix" };
    const location = blobsOf(flags, { ...s3.login, AWS_ENDPOINT_URL: s3.localUrl });
    return new S3Blobs(new Bucket(location.s3, systemClock), systemClock);
  });
});

test("a server moves its blobs to a bucket, and then neither does without it nor shares it", async () => {
  const cluster = await Cluster.start(host);
  const { server } = cluster;
  const start = (dataDir, flags, env = {}) =>
    host.orchctl(["server", "--data-dir", dataDir, "--no-agent", ...flags], { env }).done;
  await cluster.apply(task("before", { command: "echo from the folder" }), "--wait");
  await until("its log is saved", () =>
    host.run("sh", "-c", `ls ${server.dataDir}/blobs/*/logs/1`),
  );
  await server.stop();

  const flags = ["--blob-url", "s3://blobs/cluster"];
  expect((await start(server.dataDir, flags)).stderr).toContain(
    "needs the variables AWS_ACCESS_KEY_ID",
  );
  Object.assign(host.env, s3.login, { AWS_ENDPOINT_URL: s3.url });
  expect((await start(server.dataDir, flags, { AWS_SECRET_ACCESS_KEY: "wrong" })).stderr).toContain(
    "SignatureDoesNotMatch",
  );
  server.flags.push(...flags);
  await server.start();
  expect(readdirSync(`${server.dataDir}/blobs`)).toEqual(["moved-to"]);
  expect(await cluster.ctl("logs", "before")).toBe("from the folder");
  await server.stop();

  expect((await start(server.dataDir, [])).stderr).toContain("blobs are in s3://blobs/cluster/");
  expect((await start(`${host.folder}/other`, flags)).stderr).toContain(
    "holds another cluster's blobs",
  );
});
