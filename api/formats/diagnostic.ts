import { InputError } from "../../system/errors.ts";
import { describeProblem, type FieldError } from "../schema/field-error.ts";

export interface Location {
  file: string;
  line?: number;
  /** What is written there holds a `{{ placeholder }}`, which is the likelier cause of any mistake. */
  isUnrendered?: true;
}

/** Something to say about a place in a file. */
export interface Diagnostic extends Location {
  message: string;
}

export interface Warning extends Diagnostic {
  /** It reports weaker isolation or lost data, and is an error until the user accepts that. */
  grave?: boolean;
  /** The fields that lead to it, by any of which a loss can be accepted. */
  fields?: string[];
  /** The message without its field's path. */
  gist?: string;
}

export function formatDiagnostic({ file, line, message }: Diagnostic): string {
  return `${file}${line === undefined ? "" : `:${line}`}: ${message}`;
}

export const UNRENDERED = "this looks like a template that has not been rendered";

const MAX_SHOWN = 20;

/** Input that cannot be used. Nothing of it is. */
export class InvalidInput extends InputError {
  readonly diagnostics: readonly Diagnostic[];

  constructor(diagnostics: readonly Diagnostic[]) {
    const more =
      diagnostics.length > MAX_SHOWN ? [`and ${diagnostics.length - MAX_SHOWN} more`] : [];
    super([...diagnostics.slice(0, MAX_SHOWN).map(formatDiagnostic), ...more].join("\n       "));
    this.diagnostics = diagnostics;
  }
}

export function invalidAt(location: Location, message: string): InvalidInput {
  return new InvalidInput([{ ...location, message }]);
}

/** Maps every item, and throws what is wrong with all of them rather than only with the first. */
export function mapAll<A, B>(items: Iterable<A>, change: (item: A) => B): B[] {
  const wrong: Diagnostic[] = [];
  const changed = Array.from(items).flatMap((item) => {
    try {
      return [change(item)];
    } catch (error) {
      if (!(error instanceof InvalidInput)) throw error;
      for (const diagnostic of error.diagnostics) wrong.push(diagnostic);
      return [];
    }
  });
  if (wrong.length > 0) throw new InvalidInput(distinct(wrong));
  return changed;
}

export function distinct<T extends Diagnostic>(diagnostics: readonly T[]): T[] {
  return Array.from(new Map(diagnostics.map((each) => [formatDiagnostic(each), each])).values());
}

/** One for each cause: services that share an anchor would each repeat what is said of its line. */
export function distinctWarnings(warnings: readonly Warning[]): Warning[] {
  const byCause = new Map<string, Warning>();
  for (const warning of warnings) {
    const { file, line, message, gist, fields } = warning;
    const cause = JSON.stringify([file, line, gist ?? message, fields]);
    if (!byCause.has(cause)) byCause.set(cause, warning);
  }
  return Array.from(byCause.values());
}

export function diagnosticAt(location: Location, problem: FieldError): Diagnostic {
  const hint = location.isUnrendered ? `; ${UNRENDERED}` : "";
  return { ...location, message: describeProblem(problem) + hint };
}

export function diagnosticsFor(
  source: { locate(path: FieldError["path"]): Location },
  problems: readonly FieldError[],
): Diagnostic[] {
  return problems.map((problem) => diagnosticAt(source.locate(problem.path), problem));
}
