import { describeProblem, type Path } from "../schema/field-error.ts";
import { diagnosticAt, InvalidInput, type Location, type Warning } from "./diagnostic.ts";
import { AS_TYPED } from "./scalars.ts";
import type { Source } from "./source.ts";

/** A field of a document, as a place to say things about. */
export class FieldLocation {
  readonly #source: Source;
  readonly #warnings: Warning[];
  readonly #path: Path;

  constructor(source: Source, warnings: Warning[], path: Path = []) {
    this.#source = source;
    this.#warnings = warnings;
    this.#path = path;
  }

  at(...steps: Path): FieldLocation {
    return new FieldLocation(this.#source, this.#warnings, [...this.#path, ...steps]);
  }

  locate(path: Path = []): Location {
    return this.#source.locate([...this.#path, ...path]);
  }

  /** Such as `!reset`. */
  get tag(): string | undefined {
    return this.#source.tagAt(this.#path);
  }

  /** What the file says here, before any variable is put in. */
  get written(): unknown {
    return this.#source.at(this.#path).read(AS_TYPED);
  }

  warn(message: string): void {
    this.#warnings.push(this.#warning(message));
  }

  /** Warns of a loss of isolation or of data, which the user has to accept. */
  warnGravely(message: string): void {
    this.#warnings.push({ ...this.#warning(message), grave: true });
  }

  refusal(message: string): InvalidInput {
    return new InvalidInput([diagnosticAt(this.locate(), { path: this.#path, message })]);
  }

  #warning(gist: string): Warning {
    // In these sections of a Compose file, the second step is a name that the user chose.
    const isNamed = /^(services|volumes|networks|secrets|configs)$/.test(String(this.#path[0]));
    const fields = this.#path.filter(
      (step, i): step is string => typeof step === "string" && !(isNamed && i === 1),
    );
    return {
      ...this.locate(),
      message: describeProblem({ path: this.#path, message: gist }),
      gist,
      fields,
    };
  }
}

/** A value, and where it was written. */
export interface Written<T> {
  value: T;
  location: FieldLocation;
}

export function itemsOf<T>(items: readonly T[] | undefined, location: FieldLocation): Written<T>[] {
  return (items ?? []).map((value, i) => ({ value, location: location.at(i) }));
}
