import { isUtf8 } from "node:buffer";
import { mapValues, textAt } from "../../../system/json.ts";
import { ConfigMaps, toBase64 } from "../../objects/config-map.ts";
import { Secrets } from "../../objects/secret.ts";
import type { TaskVolume } from "../../objects/task/volumes.ts";
import { type Volume, Volumes } from "../../objects/volume.ts";
import { Annotation } from "../../objects/well-known.ts";
import { didYouMean } from "../../schema/field-error.ts";
import { builtAs, type Identity, type Manifest } from "../manifest.ts";
import { slug } from "../names.ts";
import type { FieldLocation, Written } from "../field-location.ts";
import type { Scope } from "./document.ts";
import { exactNameOf, type FileFields, type Naming } from "./file-schema.ts";
import type { Scoped } from "./layers.ts";
import { prefixed, type Project } from "./project.ts";
import { EXTENSION } from "./shapes.ts";

export type Backing = Omit<TaskVolume, "name">;

type Section = "volumes" | "secrets" | "configs";
type Declaration<S extends Section> = Scoped<NonNullable<FileFields[S]>[string]>;

/** The project's Volumes, Secrets and ConfigMaps. As in Compose, only those that are used are made. */
export class Stores {
  readonly #project: Project;
  readonly #made = new Map<string, Manifest>();
  readonly #volumes: Map<string, Declaration<"volumes">>;
  readonly #data: Record<"secrets" | "configs", Map<string, Declaration<"secrets">>>;
  readonly #nameOf: (key: string) => string;
  /** By `KIND/NAME`, the `name` that it was written as. Projects may share these. */
  readonly #exact = new Map<string, string>();

  constructor(project: Project) {
    const { top } = project;
    this.#project = project;
    this.#volumes = top.entries("volumes");
    this.#data = { secrets: top.entries("secrets"), configs: top.entries("configs") };
    const keys = [this.#volumes, this.#data.secrets, this.#data.configs].flatMap((section) =>
      Array.from(section.keys()),
    );
    this.#nameOf = prefixed(project.name, Array.from(new Set(keys)));
  }

  get manifests(): Manifest[] {
    return Array.from(this.#made.values());
  }

  /** A named volume. One that is a bind in disguise gives its path. */
  volume(
    use: Written<string>,
    copyFromImage: boolean,
  ): Backing | (Scoped<string> & { readOnly?: boolean }) {
    const { value: declared, location, scope } = declarationOf("volumes", this.#volumes, use);
    const options = declared?.driver_opts ?? {};
    const { o = "", device, type } = options;
    if (device !== undefined && /(^|,)r?bind(,|$)/.test(o)) {
      return { value: device, location, scope, readOnly: o.split(",").includes("ro") || undefined };
    }
    if (Object.keys(options).length > 0) {
      const instead = `is not honoured: it would be a plain folder on one node${type ? `, not ${type}` : ""}`;
      location.at("driver_opts").warnGravely(instead);
    }
    const name = this.#objectName(Volumes, use.value, declared, location);
    if (!declared?.external) {
      return this.newVolume(
        name,
        { copyFromImage, shared: declared?.[EXTENSION]?.shared },
        location,
      );
    }
    if (declared[EXTENSION] !== undefined) {
      throw location
        .at(EXTENSION)
        .refusal("cannot change an external volume; set spec.shared on that Volume");
    }
    location
      .at("external")
      .warn(`it is the Volume ${name}, which has to exist, and not Docker's volume`);
    return { volume: { name } };
  }

  newVolume(name: string, spec: Volume["spec"], location: FieldLocation): Backing {
    this.#make(Volumes, name, { spec }, location);
    return { volume: { name } };
  }

  /** Makes a Secret of what came from variables. */
  newSecret(
    name: string,
    { values, unmasked }: { values: Record<string, string>; unmasked: string[] },
    location: FieldLocation,
  ): void {
    const annotations =
      unmasked.length > 0 ? { [Annotation.unmasked]: unmasked.join() } : undefined;
    const metadata = { name, labels: this.#project.labels, annotations };
    this.#made.set(
      `${Secrets.kind}/${name}`,
      builtAs(Secrets, { metadata, data: mapValues(values, toBase64) }, () => location.locate()),
    );
  }

  /** A secret or a config, and the key that holds its value. Undefined if its value is missing. */
  data(
    section: "secrets" | "configs",
    use: Written<string>,
    access: { defaultMode?: number; uid?: number; gid?: number },
  ): { backing: Backing; key: string } | undefined {
    const { value: declared, location, scope } = declarationOf(section, this.#data[section], use);
    const kind = section === "secrets" ? Secrets : ConfigMaps;
    const name = this.#objectName(kind, use.value, declared, location);
    const key = declared?.external ? name : "value";
    if (!declared?.external) {
      const bytes = this.#valueOf(declared ?? {}, location, scope);
      if (bytes === undefined) return undefined;
      const isShared = exactNameOf(use.value, declared) !== undefined;
      const { isRelease } = this.#project.loader.context;
      if (isRelease && section === "configs" && !isShared && takesVariables(location)) {
        const secretName = `${name}--config`;
        const values = { [key]: bytes.toString() };
        this.newSecret(secretName, { values, unmasked: [key] }, location);
        return { backing: { secret: { secretName, ...access } }, key };
      }
      const encoded = { [key]: bytes.toString("base64") };
      const plain = isUtf8(bytes) ? { data: { [key]: bytes.toString() } } : { binaryData: encoded };
      this.#make(kind, name, section === "secrets" ? { data: encoded } : plain, location);
    }
    const backing =
      section === "secrets"
        ? { secret: { secretName: name, ...access } }
        : { configMap: { name, ...access } };
    return { backing, key };
  }

  #valueOf(
    { file, environment, content }: NonNullable<Declaration<"secrets">["value"]>,
    location: FieldLocation,
    scope: Scope,
  ): Buffer | undefined {
    const { loader } = this.#project;
    if (content !== undefined) return Buffer.from(content);
    if (environment !== undefined) {
      const value = scope.lookUp(environment);
      if (value !== undefined) return Buffer.from(value);
      throw location.at("environment").refusal(`the variable ${environment} is required`);
    }
    if (file === undefined) {
      throw location.refusal("needs one of file, environment, content, external");
    }
    const path = loader.pathOf(file, scope);
    const bytes = loader.context.readFile(path);
    if (bytes === undefined) {
      location.at("file").warnGravely(`there is no file ${path}, so it is left out`);
    }
    return bytes;
  }

  #objectName(
    { kind }: Identity,
    key: string,
    declared: Naming | null,
    location: FieldLocation,
  ): string {
    const written = exactNameOf(key, declared);
    if (written === undefined) return this.#nameOf(key);
    const chosen = slug(written, 63);
    const earlier = this.#exact.get(`${kind}/${chosen}`) ?? written;
    if (earlier !== written) {
      throw location.refusal(`"${written}" and "${earlier}" would both be the ${kind} ${chosen}`);
    }
    this.#exact.set(`${kind}/${chosen}`, written);
    return chosen;
  }

  #make(kind: Identity, name: string, body: object, location: FieldLocation): void {
    const id = `${kind.kind}/${name}`;
    const labels = this.#exact.has(id) ? undefined : this.#project.labels;
    const fields = { metadata: { name, labels }, ...body };
    if (!this.#made.has(id)) {
      this.#made.set(
        id,
        builtAs(kind, fields, () => location.locate()),
      );
    }
  }
}

/** Whether a config's value comes from the environment, or has some of it filled in. */
function takesVariables({ written }: FieldLocation): boolean {
  const content = textAt(written, "content")?.replaceAll("$$", "") ?? "";
  return textAt(written, "environment") !== undefined || /\$[{\w]/.test(content);
}

export function declarationOf<T>(
  section: string,
  declared: ReadonlyMap<string, T>,
  { value: key, location }: Written<string>,
): T {
  const found = declared.get(key);
  if (found !== undefined) return found;
  const hint = didYouMean(key, Array.from(declared.keys()));
  throw location.refusal(`"${key}" is not among the top-level ${section}${hint}`);
}
