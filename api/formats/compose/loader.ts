import { basename, dirname, resolve } from "node:path";
import { didYouMean } from "../../schema/field-error.ts";
import { string } from "../../schema/schema.ts";
import { getOwn } from "../../../system/json.ts";
import { decodeText } from "../decode.ts";
import { invalidAt, type Warning } from "../diagnostic.ts";
import { STDIN } from "../names.ts";
import type { Source } from "../source.ts";
import { FieldLocation } from "../field-location.ts";
import type { ConvertContext } from "../context.ts";
import { parseYaml } from "../yaml.ts";
import { ComposeDocument, type Layer, type Scope } from "./document.ts";
import { parseEnvFile } from "./env-file.ts";
import type { FileFields } from "./file-schema.ts";
import { Interpolator, type LookUp } from "./interpolate.ts";
import type { ServiceFields } from "./service-schema.ts";

/** Bounds `include` and `extends`, which can go round in a circle or fan out. */
const MAX_INCLUDES = 200;
const MAX_LAYERS = 100;

export interface Loaded {
  document: ComposeDocument;
  top: Layer<FileFields>;
}

/** Undefined for the folder's `.env`. */
export function envFilesOf({
  envFiles,
  environment,
}: Pick<ConvertContext, "envFiles" | "environment">): readonly string[] | undefined {
  const { COMPOSE_ENV_FILES: listed, COMPOSE_DISABLE_ENV_FILE: disabled = "" } = environment;
  return (
    envFiles ??
    (listed ? listed.split(",") : undefined) ??
    (/^(1|t|true)$/i.test(disabled) ? [] : undefined)
  );
}

/** Reads the files that Compose files refer to. */
export class Loader {
  readonly context: ConvertContext;
  readonly #warnings: Warning[];
  readonly #interpolator = new Interpolator();
  readonly #parsed = new Map<string, Source>();
  #includes = 0;

  constructor(context: ConvertContext, warnings: Warning[]) {
    this.context = context;
    this.#warnings = warnings;
  }

  /** The project's name as written, and the scope of the files that the user named. */
  root(sources: readonly Source[]): { name: string; scope: Scope } {
    const { cwd, environment, project } = this.context;
    const file = sources[0]?.file ?? STDIN;
    const folder = file === STDIN || file.startsWith("/dev/") ? cwd : dirname(resolve(cwd, file));
    const paths = envFilesOf(this.context)?.map((path) => resolve(cwd, path));
    const scope = this.#scope(folder, paths, (name) => getOwn(environment, name));
    const declared = sources.flatMap((source) => {
      const written = source.at(["name"]).read(string(""));
      const location = new FieldLocation(source, this.#warnings, ["name"]);
      return typeof written === "string"
        ? [this.#interpolator.expand(written, scope.lookUp, location)]
        : [];
    });
    const name =
      project || scope.lookUp("COMPOSE_PROJECT_NAME") || declared.at(-1) || basename(folder);
    const lookUp: LookUp = (key) => (key === "COMPOSE_PROJECT_NAME" ? name : scope.lookUp(key));
    return { name, scope: { ...scope, lookUp } };
  }

  /** A file, after those that it includes. */
  load(source: Source, scope: Scope): Loaded[] {
    const document = new ComposeDocument(source, scope, this.#warnings);
    const top = document.top();
    const included = (top.fields.include ?? []).flatMap((entry, i) => {
      const location = top.location.at("include", i);
      if (++this.#includes > MAX_INCLUDES) {
        throw location.refusal(
          `makes more than ${MAX_INCLUDES} includes; does a file include itself?`,
        );
      }
      const { path, project_directory, env_file } =
        typeof entry === "string" ? { path: [entry] } : entry;
      const inFolder = (each: string): string => this.pathOf(each, scope);
      const folder = inFolder(project_directory ?? dirname(path[0] ?? ""));
      const inner = this.#scope(folder, env_file?.map(inFolder), scope.lookUp, location);
      return path.flatMap((each) => this.load(this.#parse(inFolder(each), location), inner));
    });
    return [...included, { document, top }];
  }

  /** What a file says about a service, after what the service extends. */
  layersOf(document: ComposeDocument, name: string, only?: string[]): Layer<ServiceFields>[] {
    const layers: Layer<ServiceFields>[] = [];
    let home = document;
    for (let layer = home.service(name, only); layer !== undefined;) {
      layers.unshift(layer);
      const given = layer.fields.extends;
      if (given === undefined) break;
      const location = layer.location.at("extends");
      if (layers.length > MAX_LAYERS) throw location.refusal("goes round in a circle");
      const { service, file } = typeof given === "string" ? { service: given } : given;
      if (file !== undefined) {
        const path = this.pathOf(file, layer.scope);
        const scope = { ...layer.scope, folder: dirname(path) };
        home = new ComposeDocument(this.#parse(path, location), scope, this.#warnings);
      }
      layer = home.service(service, only);
      if (layer === undefined) {
        throw location.refusal(
          `there is no service "${service}"${didYouMean(service, home.serviceNames)}`,
        );
      }
    }
    return layers;
  }

  pathOf(written: string, { folder }: Scope): string {
    return resolve(
      folder,
      written.replace(/^~(?=\/|$)/, () => this.context.home),
    );
  }

  /** Undefined if there is no such file. */
  envFile(path: string, lookUp: LookUp, raw?: boolean): Map<string, string> | undefined {
    const bytes = this.context.readFile(path);
    const options = { interpolator: this.#interpolator, lookUp, warnings: this.#warnings, raw };
    return bytes && parseEnvFile(path, decodeText(path, bytes), options);
  }

  /** Variables from outside win over those of the env files, which default to the folder's `.env`. */
  #scope(
    folder: string,
    envFiles: readonly string[] | undefined,
    outside: LookUp,
    naming?: FieldLocation,
  ): Scope {
    const variables = new Map<string, string>();
    const lookUp: LookUp = (name) => outside(name) ?? variables.get(name);
    for (const file of envFiles ?? [resolve(folder, ".env")]) {
      const found = this.envFile(file, lookUp);
      if (found === undefined && envFiles) {
        throw (
          naming?.refusal(`there is no file ${file}`) ??
          invalidAt({ file }, "there is no such file")
        );
      }
      for (const [name, value] of found ?? []) variables.set(name, value);
    }
    return { folder, lookUp, interpolator: this.#interpolator };
  }

  #parse(path: string, location: FieldLocation): Source {
    const known = this.#parsed.get(path);
    if (known !== undefined) return known;
    const bytes = this.context.readFile(path);
    if (bytes === undefined) throw location.refusal(`there is no file ${path}`);
    const [source] = parseYaml(path, decodeText(path, bytes));
    if (source === undefined) throw location.refusal(`${path} is empty`);
    this.#parsed.set(path, source);
    return source;
  }
}
