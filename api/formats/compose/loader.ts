import { basename, dirname, resolve } from "node:path";
import { didYouMean } from "../../schema/problem.ts";
import { text } from "../../schema/schema.ts";
import { own } from "../../../system/json.ts";
import { decodeText } from "../decode.ts";
import { invalidAt, type Warning } from "../diagnostic.ts";
import { STDIN } from "../names.ts";
import type { Source } from "../source.ts";
import { Spot } from "../spot.ts";
import type { Surroundings } from "../surroundings.ts";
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

/** Reads the files that Compose files refer to. */
export class Loader {
  readonly surroundings: Surroundings;
  readonly #warnings: Warning[];
  readonly #interpolator = new Interpolator();
  readonly #parsed = new Map<string, Source>();
  #includes = 0;

  constructor(surroundings: Surroundings, warnings: Warning[]) {
    this.surroundings = surroundings;
    this.#warnings = warnings;
  }

  /** The project's name as written, and the scope of the files that the user named. */
  root(sources: readonly Source[]): { name: string; scope: Scope } {
    const { cwd, environment, envFiles, project } = this.surroundings;
    const file = sources[0]?.file ?? STDIN;
    const folder = file === STDIN || file.startsWith("/dev/") ? cwd : dirname(resolve(cwd, file));
    const paths = envFiles?.map((path) => resolve(cwd, path));
    const scope = this.#scope(folder, paths, (name) => own(environment, name));
    const declared = sources.flatMap((source) => {
      const written = source.at(["name"]).read(text(""));
      const spot = new Spot(source, this.#warnings, ["name"]);
      return typeof written === "string"
        ? [this.#interpolator.expand(written, scope.lookUp, spot)]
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
      const spot = top.spot.at("include", i);
      if (++this.#includes > MAX_INCLUDES)
        throw spot.refusal(`makes more than ${MAX_INCLUDES} includes; does a file include itself?`);
      const { path, project_directory, env_file } =
        typeof entry === "string" ? { path: [entry] } : entry;
      const inFolder = (each: string): string => this.pathOf(each, scope);
      const folder = inFolder(project_directory ?? dirname(path[0] ?? ""));
      const inner = this.#scope(folder, env_file?.map(inFolder), scope.lookUp, spot);
      return path.flatMap((each) => this.load(this.#parse(inFolder(each), spot), inner));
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
      const spot = layer.spot.at("extends");
      if (layers.length > MAX_LAYERS) throw spot.refusal("goes round in a circle");
      const { service, file } = typeof given === "string" ? { service: given } : given;
      if (file !== undefined) {
        const path = this.pathOf(file, layer.scope);
        const scope = { ...layer.scope, folder: dirname(path) };
        home = new ComposeDocument(this.#parse(path, spot), scope, this.#warnings);
      }
      layer = home.service(service, only);
      if (layer === undefined)
        throw spot.refusal(
          `there is no service "${service}"${didYouMean(service, home.serviceNames)}`,
        );
    }
    return layers;
  }

  pathOf(written: string, { folder }: Scope): string {
    return resolve(
      folder,
      written.replace(/^~(?=\/|$)/, () => this.surroundings.home),
    );
  }

  /** Undefined if there is no such file. */
  envFile(path: string, lookUp: LookUp, raw?: boolean): Map<string, string> | undefined {
    const bytes = this.surroundings.readFile(path);
    const options = { interpolator: this.#interpolator, lookUp, warnings: this.#warnings, raw };
    return bytes && parseEnvFile(path, decodeText(path, bytes), options);
  }

  /** Variables from outside win over those of the env files, which default to the folder's `.env`. */
  #scope(
    folder: string,
    envFiles: readonly string[] | undefined,
    outside: LookUp,
    naming?: Spot,
  ): Scope {
    const variables = new Map<string, string>();
    const lookUp: LookUp = (name) => outside(name) ?? variables.get(name);
    for (const file of envFiles ?? [resolve(folder, ".env")]) {
      const found = this.envFile(file, lookUp);
      if (found === undefined && envFiles)
        throw (
          naming?.refusal(`there is no file ${file}`) ??
          invalidAt({ file }, "there is no such file")
        );
      for (const [name, value] of found ?? []) variables.set(name, value);
    }
    return { folder, lookUp, interpolator: this.#interpolator };
  }

  #parse(path: string, spot: Spot): Source {
    const known = this.#parsed.get(path);
    if (known !== undefined) return known;
    const bytes = this.surroundings.readFile(path);
    if (bytes === undefined) throw spot.refusal(`there is no file ${path}`);
    const [source] = parseYaml(path, decodeText(path, bytes));
    if (source === undefined) throw spot.refusal(`${path} is empty`);
    this.#parsed.set(path, source);
    return source;
  }
}
