import { basename, resolve } from "node:path";
import { InputError } from "../../../system/errors.ts";
import { type Image, imageNameFor, Images, MAX_REPOSITORY_LENGTH } from "../../objects/image.ts";
import { clusterReference, DEFAULT_DOCKERFILE } from "../../objects/task/images.ts";
import { FieldLocation, itemsOf } from "../field-location.ts";
import { builtAs, type Manifest, unlessEmpty } from "../manifest.ts";
import { slug } from "../names.ts";
import type { Scope } from "./document.ts";
import { lastOfEach, type Scoped } from "./layers.ts";
import { requirementsOf } from "./placement.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import type { BuildFields } from "./service-schema.ts";
import { Stores } from "./stores.ts";

/** The project's Images. Services that have the same build share one. */
export class Builds {
  readonly #project: Project;
  readonly #stores: Stores;
  readonly #made = new Map<string, Manifest>();
  /** By service. Undefined for one that builds nothing. */
  readonly #references = new Map<ComposeService, string | undefined>();

  constructor(project: Project, stores: Stores) {
    this.#project = project;
    this.#stores = stores;
  }

  get manifests(): Manifest[] {
    return Array.from(this.#made.values());
  }

  /** What a service builds or, if it names the image that another one builds, that. */
  referenceFor(service: ComposeService): string | undefined {
    const image = service.fields.get("image");
    const builders = Array.from(this.#project.services.values()).filter(
      ({ fields }) => image && fields.get("image") === image,
    );
    for (const each of service.fields.last("build") ? [service] : builders) {
      if (!this.#references.has(each)) this.#references.set(each, this.#build(each));
      const reference = this.#references.get(each);
      if (reference !== undefined) return reference;
    }
    return undefined;
  }

  #build(service: ComposeService): string | undefined {
    const { fields } = service;
    const { loader, labels } = this.#project;
    const layers = fields.every("build");
    const given = layers.findLast(({ value }) => value.context !== undefined) ?? layers[0];
    const image = fields.get("image");
    if (given === undefined || (image && fields.get("pull_policy") === "always")) return undefined;
    const { location, scope } = given;
    const {
      context: written = ".",
      dockerfile,
      dockerfile_inline: inline,
      args,
      target,
    } = fields.get("build") ?? {};
    const folder = loader.pathOf(written, scope);
    const isRemote = /^(\w+:\/\/|git@)/.test(written);
    const packed = isRemote
      ? undefined
      : packing(location, () => loader.context.packer?.context({ folder, dockerfile, inline }));
    if (packed === undefined) {
      const why = isRemote
        ? "a context has to be a folder of this machine"
        : `there is no ${resolve(folder, dockerfile ?? DEFAULT_DOCKERFILE)}`;
      if (!image) throw location.refusal(why);
      location.warn(`is not honoured: ${why}, so the image ${image} is used`);
      return undefined;
    }

    const values = Object.entries(args ?? {}).flatMap(([name, value]) => {
      const text = value ?? scope.lookUp(name);
      return text === undefined ? [] : [[name, text] as const];
    });
    const spec = {
      ...packed,
      args: unlessEmpty(Object.fromEntries(values)),
      target: target || undefined,
      secrets: unlessEmpty(this.#secretsOf(layers)),
      nodeRequirements: unlessEmpty(requirementsOf(service)),
    };
    const name = imageNameFor(this.#repositoryOf(folder, scope), spec);
    if (!this.#made.has(name)) {
      this.#made.set(
        name,
        builtAs(Images, { metadata: { name, labels }, spec }, () => location.locate()),
      );
    }
    return clusterReference(name);
  }

  /** After the folder and not a service, so that adding a service renames no image. */
  #repositoryOf(folder: string, scope: Scope): string {
    const { name } = this.#project;
    return slug(
      folder === scope.folder ? name : `${name}-${basename(folder)}`,
      MAX_REPOSITORY_LENGTH,
    );
  }

  #secretsOf(layers: readonly Scoped<BuildFields>[]): NonNullable<Image["spec"]["secrets"]> {
    const grants = layers.flatMap(({ value, location }) =>
      itemsOf(value.secrets, location.at("secrets")),
    );
    const secrets = grants.flatMap(({ value, location }) => {
      const { source, target = source } = typeof value === "string" ? { source: value } : value;
      const found = this.#stores.data("secrets", { value: source, location }, {});
      const secretName = found?.backing.secret?.secretName;
      return found && secretName ? [{ id: target, secretName, key: found.key }] : [];
    });
    return lastOfEach(secrets, ({ id }) => id);
  }
}

/** Puts the packer's refusal at a line of the file. */
export function packing<T>(location: FieldLocation, pack: () => T): T {
  try {
    return pack();
  } catch (error) {
    throw error instanceof InputError ? location.refusal(error.message) : error;
  }
}
