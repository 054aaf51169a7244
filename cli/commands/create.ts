import { isUtf8 } from "node:buffer";
import { readdir, stat } from "node:fs/promises";
import { basename, join } from "node:path";
import { type Command, Option } from "commander";
import { checkManifests } from "../../api/apply/check.ts";
import { parseEnvFile } from "../../api/formats/compose/env-file.ts";
import { decodeText } from "../../api/formats/decode.ts";
import { built } from "../../api/formats/manifest.ts";
import { ConfigMaps, toBase64 } from "../../api/objects/config-map.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Secrets } from "../../api/objects/secret.ts";
import { ServiceAccounts } from "../../api/objects/service-account.ts";
import { mapValues } from "../../system/json.ts";
import { keyPairProblem } from "../../system/key-pair.ts";
import { readBounded } from "../apply/files.ts";
import { defineCredentials } from "../credentials.ts";
import { badUsage, failure } from "../exit.ts";
import { type ClusterFlags, pair, repeated, withNamespace } from "../flags.ts";
import { toJson, toYaml } from "../output/objects.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

interface Flags extends ClusterFlags {
  dryRun?: string;
  output?: string;
}

interface DataFlags {
  fromLiteral?: Record<string, string>;
  fromFile?: string[];
  fromEnvFile?: string[];
}

/** Defines a subcommand that makes one object of `kind` from a name and flags. */
function maker<F>(command: Command, kind: Kind, fields: (flags: F) => Promise<object>): Command {
  return withNamespace(command)
    .argument("<name>", "its name")
    .addOption(
      new Option("--dry-run [where]", "only check it")
        .choices(["server", "client"])
        .preset("server"),
    )
    .addOption(new Option("-o, --output <format>", "print the object").choices(["yaml", "json"]))
    .action(async (name: string, flags: Flags & F) => {
      const manifest = built(
        {
          apiVersion: kind.apiVersion,
          kind: kind.kind,
          metadata: { name },
          ...(await fields(flags)),
        },
        () => ({ file: `${kind.kind.toLowerCase()} ${name}` }),
      );
      const session = flags.dryRun === "client" ? undefined : await openSession(flags);
      for (const { object } of await checkManifests([manifest], {
        namespace: session?.namespace ?? flags.namespace,
      })) {
        const made =
          (await session?.client.create(kind, object, { dryRun: flags.dryRun !== undefined })) ??
          object;
        if (flags.output === undefined) {
          print(`${titleOf(made)} created${flags.dryRun === undefined ? "" : " (dry run)"}`);
        } else process.stdout.write((flags.output === "json" ? toJson : toYaml)(made));
      }
    });
}

function withData(command: Command): Command {
  return command
    .option("--from-literal <k=v>", "a key and its value; may be repeated", pair)
    .option(
      "--from-file <[key=]path>",
      "a file, or each file of a folder; may be repeated",
      repeated,
    )
    .option(
      "--from-env-file <file>",
      "each NAME=VALUE of a file, with or without quotes; may be repeated",
      repeated,
    );
}

async function dataOf({
  fromLiteral = {},
  fromFile = [],
  fromEnvFile = [],
}: DataFlags): Promise<Record<string, Buffer>> {
  const data = new Map<string, Buffer>(
    Object.entries(fromLiteral).map(([key, value]) => [key, Buffer.from(value)]),
  );
  const add = (key: string, value: Buffer): void => {
    if (data.has(key)) throw badUsage(`the key ${key} is given twice`);
    data.set(key, value);
  };
  for (const given of fromFile) {
    const [, key, path = given] = /^([^=]+)=(.+)$/s.exec(given) ?? [];
    const isFolder = key === undefined && (await stat(path)).isDirectory();
    const files = isFolder
      ? (await readdir(path, { withFileTypes: true }))
          .filter((entry) => entry.isFile())
          .map(({ name }) => join(path, name))
      : [path];
    for (const file of files) {
      add(key ?? basename(file), await readBounded(file));
    }
  }
  for (const file of fromEnvFile) {
    for (const [key, value] of await variablesIn(file)) add(key, Buffer.from(value));
  }
  return Object.fromEntries(data);
}

/** A dollar is likelier to be part of a password than a variable, so none is replaced. */
async function variablesIn(file: string): Promise<Map<string, string>> {
  const text = decodeText(file, await readBounded(file));
  const lookUp = (name: string): string => {
    const value = process.env[name];
    if (value === undefined) {
      throw failure(`${file}: a line has no "=", and names no variable of the environment`);
    }
    return value;
  };
  return parseEnvFile(file, text, { lookUp, warnings: [] });
}

const encoded = (data: Record<string, Buffer>): Record<string, string> =>
  mapValues(data, (value) => value.toString("base64"));

export function define(command: Command): void {
  const nothing = async (): Promise<object> => ({});
  maker(
    command.command("namespace").alias("ns").description("Make a namespace"),
    Namespaces,
    nothing,
  );
  maker(
    command.command("serviceaccount").alias("sa").description("Make a service account"),
    ServiceAccounts,
    nothing,
  );
  maker(
    withData(command.command("configmap").alias("cm").description("Make a ConfigMap")),
    ConfigMaps,
    async (flags: DataFlags) => {
      const entries = Object.entries(await dataOf(flags));
      const binary = entries.filter(([, value]) => !isUtf8(value));
      return {
        data: mapValues(
          Object.fromEntries(entries.filter((entry) => !binary.includes(entry))),
          String,
        ),
        binaryData: binary.length > 0 ? encoded(Object.fromEntries(binary)) : undefined,
      };
    },
  );

  const secret = command.command("secret").description("Make a Secret");
  const generic = withData(
    secret
      .command("generic", { isDefault: true })
      .description("From values and files; the default"),
  ).option("--type <type>", "its type");
  maker(generic, Secrets, async (flags: DataFlags & { type?: string }) => ({
    type: flags.type,
    data: encoded(await dataOf(flags)),
  }));

  const tls = secret
    .command("tls")
    .description("A certificate and its key, for an Ingress")
    .requiredOption("--cert <file>", "in PEM")
    .requiredOption("--key <file>", "in PEM");
  maker(tls, Secrets, async (files: { cert: string; key: string }) => {
    const [cert, key] = [await readBounded(files.cert), await readBounded(files.key)];
    const problem = keyPairProblem(cert, key);
    if (problem !== undefined) throw badUsage(`these cannot be used: ${problem}`);
    return { type: "kubernetes.io/tls", data: encoded({ "tls.crt": cert, "tls.key": key }) };
  });

  const registry = secret
    .command("docker-registry")
    .description("A registry login, for imagePullSecrets")
    .option("--docker-server <host>", "the registry", "docker.io")
    .requiredOption("--docker-username <name>", "the user")
    .requiredOption("--docker-password <password>", "the password or token");
  maker(
    registry,
    Secrets,
    async ({
      dockerServer,
      dockerUsername: username,
      dockerPassword: password,
    }: Record<"dockerServer" | "dockerUsername" | "dockerPassword", string>) => {
      const auths = {
        [dockerServer]: { username, password, auth: toBase64(`${username}:${password}`) },
      };
      return {
        type: "kubernetes.io/dockerconfigjson",
        data: { ".dockerconfigjson": toBase64(JSON.stringify({ auths })) },
      };
    },
  );
  defineCredentials(command);
}
