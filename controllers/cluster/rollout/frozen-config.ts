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
import { type Secret, Secrets } from "../../../api/objects/secret.ts";
import { dataOf } from "../../../api/objects/task/accessors.ts";
import { kindOfSource } from "../../../api/objects/task/references.ts";
import { configVersion, type Revision, type Template } from "../../../api/objects/template.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sha256 } from "../../../system/digest.ts";
import { type Context, informerOf } from "../../loop/context.ts";

export interface Survey {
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
  async survey(owner: ApiObject, template: Template, fresh: boolean): Promise<Survey> {
    const { client } = this.#context;
    const survey: Survey = {
      versions: {},
      copies: {},
      missing: undefined,
      freeze: () => Promise.all(makers.map((make) => make())),
    };
    const makers: (() => Promise<unknown>)[] = [];
    for (const { source, name, optional } of dataOf(template.spec)) {
      const ref = refInNamespace(owner, name);
      const [kind, cache] =
        source === "secrets" ? [Secrets, this.secrets] : [ConfigMaps, this.configMaps];
      const original = fresh ? await client.find<Secret | ConfigMap>(kind, ref) : cache.get(ref);
      if (original === undefined) {
        if (!optional) survey.missing ??= { kind: kindOfSource(source), name, problem: "NotFound" };
        continue;
      }
      const copy = `${name.slice(0, 200)}-${sha256(owner.metadata.uid + configVersion(original)).slice(0, 10)}`;
      survey.versions[`${source}/${name}`] = configVersion(original);
      survey.copies[`${source}/${name}`] = copy;
      const draft = {
        ...original,
        immutable: true,
        metadata: { ...refInNamespace(owner, copy), ownerReferences: [ownedBy(owner)] },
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
