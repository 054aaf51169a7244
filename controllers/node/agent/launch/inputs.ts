import { existsSync } from "node:fs";
import {
  type ConfigMap,
  ConfigMaps,
  encodedDataOf,
  toBase64,
} from "../../../../api/objects/config-map.ts";
import { isDeleting, refInNamespace } from "../../../../api/objects/meta.ts";
import { type ConfigProblem, describeConfigProblem } from "../../../../api/objects/reasons.ts";
import { type Secret, Secrets, secretValue } from "../../../../api/objects/secret.ts";
import { projectLoginOf, type Task, Tasks } from "../../../../api/objects/task.ts";
import {
  artifactsWantedBy,
  containersOf,
  dataOf,
  pullSecretsOf,
  referencesOf,
  storedNameOf,
  volumesOf,
} from "../../../../api/objects/task/accessors.ts";
import { kindOfSource } from "../../../../api/objects/task/references.ts";
import type { TaskSpec } from "../../../../api/objects/task/spec.ts";
import { folderOf, isReplaced, type Volume, Volumes } from "../../../../api/objects/volume.ts";
import { Annotation } from "../../../../api/objects/well-known.ts";
import { pathOf } from "../../../../api/wire/messages.ts";
import type { Credential, TaskInputs } from "../../../../api/wire/node-calls.ts";
import { ignoreErrors, isApiError } from "../../../../api/wire/status.ts";
import { getOwn, getPath, isObject, omit, textAt } from "../../../../system/json.ts";
import { TimeoutError, withTimeout } from "../../../../system/lifetime.ts";
import { type RegistryLogin, StartError } from "../../runtime/runtime.ts";
import type { Assignment, Inputs } from "../../state/assignment.ts";
import type { AgentContext } from "../context.ts";

/** How long a restart waits for fresh values before it makes do with the last ones. */
const REFRESH_MS = 2000;

/** The values that an attempt needs: fresh ones, or the last ones if there is no server to ask. */
export async function gatherInputs(
  agent: AgentContext,
  { task, inputs: earlier }: Assignment,
  signal: AbortSignal,
): Promise<Inputs> {
  if (earlier === undefined) return fetchInputs(agent, task, undefined, signal);
  if (!agent.connected()) return earlier;
  try {
    return await withTimeout(
      { clock: agent.clock, ms: REFRESH_MS, message: "the server is slow", signal },
      (bounded) => fetchInputs(agent, task, earlier, bounded),
    );
  } catch (error) {
    if (
      error instanceof TimeoutError ||
      isApiError(error, "ServiceUnavailable", "StorageReadError")
    ) {
      return earlier;
    }
    throw error;
  }
}

async function fetchInputs(
  agent: AgentContext,
  task: Task,
  earlier: Inputs | undefined,
  signal: AbortSignal,
): Promise<Inputs> {
  const { client, node } = agent;
  const { spec, metadata } = task;
  const data: Inputs["data"] = {};
  const maskable: Inputs["data"] = {};
  for (const { source, name, optional } of dataOf(spec)) {
    const ref = refInNamespace(task, storedNameOf(spec, source, name));
    const found = await client.find<Secret | ConfigMap>(
      source === "secrets" ? Secrets : ConfigMaps,
      ref,
      { signal },
    );
    if (found === undefined) {
      if (!optional) throw configError({ kind: kindOfSource(source), name, problem: "NotFound" });
      continue;
    }
    const values = source === "secrets" ? (found.data ?? {}) : encodedDataOf(found);
    const unmasked = found.metadata.annotations?.[Annotation.unmasked]?.split(",") ?? [];
    data[`${source}/${name}`] = values;
    maskable[`${source}/${name}`] = omit(values, ...unmasked);
  }

  const needsOthers =
    artifactsWantedBy(spec).length > 0 ||
    referencesOf(spec).some(({ source }) => source === "tasks" || source === "objects");
  const others = needsOthers
    ? await client
        .request<TaskInputs>({ method: "GET", path: pathOf(Tasks, metadata, "inputs"), signal })
        .catch(asFinal)
    : { values: {}, artifacts: {} };
  const issue = async (): Promise<string> =>
    (
      await client.request<Credential>({
        method: "POST",
        path: pathOf(Tasks, metadata, "token"),
        signal,
      })
    ).token;
  const apiToken = spec.injectApiToken ? (earlier?.apiToken ?? (await issue())) : undefined;

  const here =
    volumesOf(spec).length === 0
      ? []
      : (
          await client.list(
            Volumes,
            { namespace: metadata.namespace, fieldSelector: `status.nodeName=${node.name}` },
            { signal },
          )
        ).items;
  const volumes = Object.fromEntries(
    volumesOf(spec).map((name) => [
      name,
      usable(name, here, getOwn(earlier?.volumes, name)?.uid, agent),
    ]),
  );

  const secrets = secretsGiven(spec, maskable);
  const masks = [
    ...new Set([
      ...(earlier?.masks ?? []),
      ...secrets,
      ...(apiToken === undefined ? [] : [toBase64(apiToken)]),
    ]),
  ];
  return { data, ...others, volumes, apiToken, masks };
}

/** The values that the task can see, and not their Secrets' other keys, which may be ordinary words. */
function secretsGiven(spec: TaskSpec, data: Inputs["data"]): string[] {
  const given = new Map<string, Set<string> | "all">();
  const note = (name: string, key: string | undefined): void => {
    const keys = given.get(name) ?? new Set<string>();
    given.set(name, key === undefined || keys === "all" ? "all" : keys.add(key));
  };
  for (const reference of referencesOf(spec)) {
    if (reference.source === "secrets") note(reference.name, reference.key);
  }
  for (const { secretRef } of containersOf(spec).flatMap(({ envFrom }) => envFrom ?? [])) {
    if (secretRef !== undefined) note(secretRef.name, undefined);
  }
  for (const { secret } of spec.volumes ?? []) {
    if (secret === undefined) continue;
    for (const item of secret.items ?? [undefined]) note(secret.secretName, item?.key);
  }
  return Array.from(given).flatMap(([name, keys]) =>
    Object.entries(getOwn(data, `secrets/${name}`) ?? {})
      .filter(([key]) => keys === "all" || keys.has(key))
      .map(([, value]) => value),
  );
}

/** A Volume that is being deleted stays usable for a task that already has it. */
function usable(
  name: string,
  here: readonly Volume[],
  held: string | undefined,
  agent: AgentContext,
): Inputs["volumes"][string] {
  const volume = here.find(({ metadata }) => metadata.name === name);
  if (volume === undefined || (isDeleting(volume) && folderOf(volume) !== held)) {
    throw new StartError(
      "wait",
      "VolumeMissing",
      `volume ${name} has been deleted, or restored onto another node`,
    );
  }
  const uid = folderOf(volume);
  if (!isReplaced(volume) && agent.isSuperseded(uid)) {
    const message = `a restore has replaced the data that volume ${name} has on this node`;
    throw new StartError("wait", "VolumeDataMissing", message, { details: { volume: name } });
  }
  // A new machine may have an old one's name. Starting empty would hide the loss, and back it up.
  const hadData = (volume.status.lastBackupAt ?? volume.status.folder) !== undefined;
  if (hadData && !existsSync(agent.folders.volume(uid))) {
    const message = `the data of volume ${name} is not on this node's disk`;
    throw new StartError("wait", "VolumeDataMissing", message, { details: { volume: name } });
  }
  return { uid, copyFromImage: volume.spec?.copyFromImage === true };
}

function asFinal(error: unknown): never {
  throw isApiError(error, "Invalid")
    ? new StartError("task", "UnresolvedReference", error.message)
    : error;
}

/** Someone may yet mend it. `neededBy` is the part of the spec that asks for it. */
export function configError(config: ConfigProblem, neededBy?: string): StartError {
  const need = neededBy === undefined ? "" : `, which ${neededBy} needs`;
  return new StartError("wait", "ConfigMissing", describeConfigProblem(config) + need, {
    details: { config },
  });
}

/** The registry logins in a task's pull secrets. Without a server there are none, and a local image will do. */
export async function loginsOf(
  { client, connected }: AgentContext,
  task: Task,
  signal: AbortSignal,
): Promise<RegistryLogin[]> {
  const logins: RegistryLogin[] = [];
  for (const name of connected() ? pullSecretsOf(task.spec) : []) {
    const secret = await client.find(Secrets, refInNamespace(task, name), { signal });
    const subject = { kind: "Secret", name, isPullSecret: true } as const;
    if (secret === undefined) throw configError({ ...subject, problem: "NotFound" });
    const key = ".dockerconfigjson";
    const found = loginsIn(secretValue(secret, key)?.toString() ?? "");
    if (found === undefined) throw configError({ ...subject, problem: "Invalid", key });
    logins.push(...found);
  }
  const shared = connected() ? projectLoginOf(task) : undefined;
  if (shared === undefined) return logins;
  // A server of an earlier release does not let a node read it.
  const secret = await ignoreErrors(
    ["Forbidden"],
    client.find(Secrets, refInNamespace(task, shared), { signal }),
  );
  logins.push(...(loginsIn(secretValue(secret, ".dockerconfigjson")?.toString() ?? "") ?? []));
  return logins;
}

function loginsIn(config: string): RegistryLogin[] | undefined {
  let auths: unknown;
  try {
    auths = getPath(JSON.parse(config), ["auths"]);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
  }
  if (!isObject(auths)) return undefined;
  return Object.entries(auths).map(([serveraddress, entry]) => {
    const [, user, password] =
      /^([^:]*):(.*)$/s.exec(Buffer.from(textAt(entry, "auth") ?? "", "base64").toString()) ?? [];
    return {
      serveraddress,
      username: textAt(entry, "username") ?? user,
      password: textAt(entry, "password") ?? password,
      identitytoken: textAt(entry, "identitytoken"),
    };
  });
}
