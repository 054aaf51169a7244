import { readFileSync } from "node:fs";
import { join } from "node:path";
import { unescape } from "node:querystring";
import type { Command } from "commander";
import { defaultDataDir } from "../api/client/kubeconfig.ts";
import type { BlobLocation } from "../api/server/storage/open-blobs.ts";
import type { EtcdOptions } from "../api/store/etcd-members.ts";
import { badUsage } from "./exit.ts";
import { checked, path } from "./flag-parsers.ts";

// The flags that say where a server or an agent keeps its data.

export function withDataDir(command: Command): Command {
  return command.option(
    "--data-dir <dir>",
    "where its state is kept; by default ~/.local/share/orchctl, or /var/lib/orchctl under systemd",
    path,
  );
}

export function dataDirOf({ dataDir }: { dataDir?: string }): string {
  return dataDir ?? defaultDataDir();
}

export interface StoreFlags {
  dataDir?: string;
  blobDir?: string;
  blobUrl?: string;
  etcd?: string[];
  etcdPrefix: string;
  etcdCompaction?: boolean;
  etcdCa?: string;
  etcdCert?: string;
  etcdKey?: string;
}

const BLOB_URL = /^s3:\/\/([a-z0-9][-a-z0-9._]*)((?:\/\w[-\w.]*)*)\/?$/;

export function withStoreFlags(command: Command): Command {
  const endpoints = checked(
    (value) => value.split(","),
    (all) => all.every((url) => /^https?:\/\/[^/]+\/?$/.test(url) && URL.canParse(url)),
    "one or more URLs such as http://127.0.0.1:2379",
  );
  return withDataDir(command)
    .option(
      "--blob-dir <dir>",
      "where logs, artifacts and stored objects go; several servers must share it",
      path,
    )
    .option(
      "--blob-url <url>",
      "keep them in S3, with the usual AWS_* variables; what is in the folder is moved there",
      checked(String, (url) => BLOB_URL.test(url), "s3://BUCKET or s3://BUCKET/PREFIX"),
    )
    .option("--etcd <urls>", "keep the cluster in etcd, and not in the embedded SQLite", endpoints)
    .option("--etcd-prefix <prefix>", "the keys in etcd that are orchctl's", "/orchctl")
    .option(
      "--no-etcd-compaction",
      "leave it to etcd to drop history, as when other programs share it",
    )
    .option("--etcd-ca <file>", "the authority of etcd's certificates", path)
    .option("--etcd-cert <file>", "a client certificate for etcd", path)
    .option("--etcd-key <file>", "that certificate's key", path);
}

export function blobsOf(flags: StoreFlags, env: NodeJS.ProcessEnv = process.env): BlobLocation {
  const folder = flags.blobDir ?? join(dataDirOf(flags), "blobs");
  const [, bucket, within = ""] = BLOB_URL.exec(flags.blobUrl ?? "") ?? [];
  if (bucket === undefined) return { folder };
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = env;
  if (!accessKeyId || !secretAccessKey) {
    throw badUsage("--blob-url needs the variables AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
  }
  const endpoint = env["AWS_ENDPOINT_URL_S3"] || env["AWS_ENDPOINT_URL"] || undefined;
  if (endpoint !== undefined && !(/^https?:\/\//.test(endpoint) && URL.canParse(endpoint))) {
    throw badUsage("AWS_ENDPOINT_URL must be a URL such as https://s3.example.com");
  }
  const s3 = {
    bucket,
    prefix: within === "" ? "" : `${within.slice(1)}/`,
    endpoint,
    region: env["AWS_REGION"] || env["AWS_DEFAULT_REGION"] || "us-east-1",
    accessKeyId,
    secretAccessKey,
    sessionToken: env["AWS_SESSION_TOKEN"] || undefined,
  };
  return { folder, s3 };
}

export function etcdOf({
  etcd,
  etcdPrefix,
  etcdCompaction,
  etcdCa,
  etcdCert,
  etcdKey,
}: StoreFlags): (EtcdOptions & { prefix: string }) | undefined {
  const [ca, cert, key] = [etcdCa, etcdCert, etcdKey].map((file) =>
    file === undefined ? undefined : readFileSync(file),
  );
  const secure = etcd?.every((url) => url.startsWith("https:")) === true;
  if ((ca ?? cert ?? key) !== undefined && !secure) {
    throw badUsage("--etcd-ca, --etcd-cert and --etcd-key need --etcd with https URLs");
  }
  if ((cert === undefined) !== (key === undefined)) {
    throw badUsage("--etcd-cert and --etcd-key go together");
  }
  const login = etcd?.map((url) => new URL(url)).find(({ username }) => username !== "");
  return (
    etcd && {
      urls: etcd.map((url) => url.replace(/\/\/.*@/, "//").replace(/\/$/, "")),
      auth: login && { username: unescape(login.username), password: unescape(login.password) },
      prefix: etcdPrefix,
      leavesCompaction: etcdCompaction === false,
      tls: secure ? { ca, cert, key } : undefined,
    }
  );
}
