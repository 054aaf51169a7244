import type { Informer } from "../../../api/client/informer.ts";
import { type ConfigMap, ConfigMaps } from "../../../api/objects/config-map.ts";
import {
  type ApiObject,
  controllerId,
  keyOf,
  ownedBy,
  ownerId,
  refInNamespace,
} from "../../../api/objects/meta.ts";
import type { ConfigProblem } from "../../../api/objects/reasons.ts";
import { dataIn, type Secret, Secrets } from "../../../api/objects/secret.ts";
import { dataOf } from "../../../api/objects/task/accessors.ts";
import { kindOfSource } from "../../../api/objects/task/references.ts";
import { configVersion, type Revision, type Template } from "../../../api/objects/template.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sha256 } from "../../../system/digest.ts";
import { getOwn, sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import type { Workload } from "./workload.ts";

export interface ConfigSurvey {
  /** By `SOURCE/NAME`: each object's version, and the name that a copy of that version has. */
  versions: Record<string, string>;
  copies: Record<string, string>;
  /** A required one that does not exist. */
  missing: ConfigProblem | undefined;
  /** Makes the copies. */
  freeze(): Promise<unknown>;
}

/** Each revision reads its own copies of Secrets and ConfigMaps, so a rollback restores them too. */
export class FrozenConfig {
  readonly secrets: Informer<Secret>;
  readonly configMaps: Informer<ConfigMap>;
  readonly #context: Context;
  readonly #secretsOf: (owner: string) => ReadonlySet<Secret>;
  readonly #configMapsOf: (owner: string) => ReadonlySet<ConfigMap>;

  constructor(context: Context) {
    this.#context = context;
    this.secrets = informerOf(context, Secrets);
    this.configMaps = informerOf(context, ConfigMaps);
    this.#secretsOf = this.secrets.index((secret) => controllerId(secret));
    this.#configMapsOf = this.configMaps.index((configMap) => controllerId(configMap));
  }

  /** Keys, as `SOURCE/NAMESPACE/NAME`, of what a template uses. */
  static keysIn(owner: ApiObject, template: Template): string[] {
    return dataOf(template.spec).map(
      ({ source, name }) => `${source}/${keyOf(refInNamespace(owner, name))}`,
    );
  }

  /** `fresh` reads from the server, since the caches can lag behind an apply that changed both. */
  async survey(owner: Workload, fresh: boolean): Promise<ConfigSurvey> {
    const { client } = this.#context;
    const survey: ConfigSurvey = {
      versions: {},
      copies: {},
      missing: undefined,
      freeze: () => Promise.all(makers.map((make) => make())),
    };
    const makers: (() => Promise<unknown>)[] = [];
    for (const { source, name, optional } of dataOf(owner.spec.template.spec)) {
      const ref = refInNamespace(owner, name);
      const [kind, cache] =
        source === "secrets" ? [Secrets, this.secrets] : [ConfigMaps, this.configMaps];
      const original = fresh ? await client.find<Secret | ConfigMap>(kind, ref) : cache.get(ref);
      if (original === undefined) {
        if (!optional) survey.missing ??= { kind: kindOfSource(source), name, problem: "NotFound" };
        continue;
      }
      const read = async (copyName: string): Promise<Secret | ConfigMap | undefined> => {
        const copyRef = refInNamespace(owner, copyName);
        return cache.get(copyRef) ?? client.find<Secret | ConfigMap>(kind, copyRef);
      };
      const copy = await copyNameFor(owner, `${source}/${name}`, original, read);
      survey.versions[`${source}/${name}`] = configVersion(original);
      survey.copies[`${source}/${name}`] = copy;
      const draft = {
        ...original,
        immutable: true,
        metadata: {
          ...refInNamespace(owner, copy),
          annotations: maskingOf(original),
          ownerReferences: [ownedBy(owner)],
        },
      };
      if (cache.get(draft.metadata) === undefined) {
        makers.push(() =>
          ignoreErrors(["AlreadyExists"], client.create<Secret | ConfigMap>(kind, draft)),
        );
      }
    }
    return survey;
  }

  /** Deletes the copies that neither a revision nor a task has any use for. */
  async prune(owner: ApiObject, users: readonly Pick<Revision, "frozenConfig">[]): Promise<void> {
    const used = new Set(users.flatMap(({ frozenConfig = {} }) => Object.values(frozenConfig)));
    for (const [kind, copies] of [
      [Secrets, this.#secretsOf],
      [ConfigMaps, this.#configMapsOf],
    ] as const) {
      for (const { metadata } of Array.from<ApiObject>(copies(ownerId(owner)))) {
        if (!used.has(metadata.name)) {
          await ignoreErrors(["NotFound"], this.#context.client.delete(kind, metadata));
        }
      }
    }
  }
}

function maskingOf({ metadata }: ApiObject): Record<string, string> | undefined {
  const unmasked = metadata.annotations?.[Annotation.unmasked];
  return unmasked === undefined ? undefined : { [Annotation.unmasked]: unmasked };
}

/**
 * A name says nothing of the data, which may be a weak password. Config that goes back to what a kept
 * revision has is given that revision's copy, so that its tasks count as up to date.
 */
async function copyNameFor(
  { metadata, status }: Workload,
  key: string,
  original: Secret | ConfigMap,
  read: (copy: string) => Promise<Secret | ConfigMap | undefined>,
): Promise<string> {
  const own = `${original.metadata.name.slice(0, 200)}-${sha256(metadata.uid + configVersion(original)).slice(0, 10)}`;
  const kept = (status.revisions ?? [])
    .toReversed()
    .flatMap(({ frozenConfig }) => getOwn(frozenConfig, key) ?? []);
  if (kept.includes(own)) return own;
  for (const name of new Set(kept)) {
    const copy = await read(name);
    if (copy !== undefined && sameJson(dataIn(copy), dataIn(original))) return name;
  }
  return own;
}
