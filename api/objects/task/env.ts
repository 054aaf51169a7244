import { getOwn, unsafeCast } from "../../../system/json.ts";
import { MAX_OBJECT_BYTES, sizeOfJson } from "../../schema/limits.ts";
import { problemIf } from "../../schema/field-error.ts";
import {
  argument,
  DATA_KEY,
  exactlyOne,
  keyedBy,
  named,
  VARIABLE_NAME,
} from "../../schema/scalars.ts";
import {
  refine,
  described,
  union,
  boolean,
  type Infer,
  array,
  transform,
  object,
  type Schema,
  string,
} from "../../schema/schema.ts";
import {
  expandVariables,
  formatTemplate,
  parseTemplate,
  type Piece,
  ReferenceSyntaxError,
} from "./references.ts";

const FIELD_FACTS: Record<string, string> = {
  "metadata.name": "name",
  "metadata.namespace": "namespace",
  "metadata.uid": "uid",
  "spec.nodeName": "node",
  "status.podIP": "ip",
  "status.podIPs": "ip",
  "status.hostIP": "hostIP",
  "status.hostIPs": "hostIP",
};

/** The `task.FACT` that stands for a Kubernetes `fieldPath`, if there is one. */
export function factOfField(fieldPath: string): string | undefined {
  const [, group, key] = /^metadata\.(labels|annotations)\['([-\w./]+)'\]$/.exec(fieldPath) ?? [];
  return group === undefined ? getOwn(FIELD_FACTS, fieldPath) : `${group}.${key}`;
}

const template = refine(argument(""), (value) => {
  try {
    parseTemplate(value);
    return [];
  } catch (error) {
    if (!(error instanceof ReferenceSyntaxError)) throw error;
    return [{ path: [], message: error.message }];
  }
});

export const optionalSource = boolean("Carry on without it if it is missing.");

export const keyRef = object(
  "",
  {
    name: named("The object's name."),
    key: named("The key in it.", DATA_KEY),
    optional: optionalSource,
  },
  ["name", "key"],
);

const envEntry = object(
  "A variable in Kubernetes' list form, where `$(NAME)` stands for an earlier one.",
  {
    name: named("The variable's name.", VARIABLE_NAME),
    value: argument("Its value."),
    valueFrom: refine(
      object("Where its value comes from.", {
        secretKeyRef: described("A key of a Secret.", keyRef),
        configMapKeyRef: described("A key of a ConfigMap.", keyRef),
        fieldRef: object(
          "A fact about the task.",
          {
            apiVersion: string("Always v1."),
            fieldPath: refine(string("Such as metadata.name."), (path) =>
              problemIf(
                factOfField(path) === undefined,
                [],
                `must be a label, an annotation or one of ${Object.keys(FIELD_FACTS).join(", ")}`,
              ),
            ),
          },
          ["fieldPath"],
        ),
      }),
      (from) => exactlyOne(from, ["secretKeyRef", "configMapKeyRef", "fieldRef"]),
    ),
  },
  ["name"],
);

export type EnvEntry = Infer<typeof envEntry>;

/** What an entry can refer to besides earlier entries. */
export interface EnvContext {
  /** Undefined for a field that is a plain fact of the task. */
  field?(fieldPath: string): Piece[] | undefined;
  variable?(name: string): Piece[] | undefined;
}

export function envFromList(
  entries: readonly EnvEntry[],
  context: EnvContext = {},
): Record<string, string> {
  const known = new Map<string, Piece[]>();
  // Each entry may repeat earlier ones many times. Past this, the object is refused for its size.
  let room = 2 * MAX_OBJECT_BYTES;
  const lookUp = (name: string): Piece[] | undefined => {
    const pieces = room < 0 ? undefined : (known.get(name) ?? context.variable?.(name));
    for (const piece of pieces ?? []) room -= typeof piece === "string" ? piece.length : 16;
    return pieces;
  };
  for (const { name, value, valueFrom } of entries) {
    const ref = valueFrom?.secretKeyRef ?? valueFrom?.configMapKeyRef;
    if (ref !== undefined) {
      known.set(name, [
        {
          source: valueFrom?.secretKeyRef ? "secrets" : "config",
          name: ref.name,
          key: ref.key,
          optional: ref.optional ?? false,
        },
      ]);
    } else if (valueFrom?.fieldRef !== undefined) {
      const { fieldPath } = valueFrom.fieldRef;
      const fact = factOfField(fieldPath) ?? "";
      known.set(name, context.field?.(fieldPath) ?? [{ source: "task", fact, optional: false }]);
    } else {
      known.set(
        name,
        expandVariables(value ?? "", lookUp).filter((piece) => piece !== ""),
      );
    }
  }
  return Object.fromEntries(Array.from(known, ([name, pieces]) => [name, formatTemplate(pieces)]));
}

/** Variables whose values may hold references. Kubernetes' list form is stored as a map. */
export function envSchema(description: string): Schema<Record<string, string>> {
  const written = union(description, keyedBy("", VARIABLE_NAME, template), array("", envEntry));
  return {
    ...transform(written, (env) => (Array.isArray(env) ? envFromList(env) : env)),
    growth: (env) =>
      Array.isArray(env) ? growthOfList(unsafeCast<Infer<typeof envEntry>[]>(env)) : 0,
  };
}

/** How many characters `$(NAME)` adds to a list's values, worked out from their lengths alone. */
function growthOfList(entries: readonly EnvEntry[]): number {
  const lengths = new Map<string, number>();
  let growth = 0;
  for (const { name, value = "", valueFrom } of entries) {
    const added = expandVariables(value, (other) => [lengths.get(other) ?? 0]).reduce<number>(
      (sum, piece) => sum + (typeof piece === "number" ? piece : 0),
      0,
    );
    lengths.set(name, valueFrom === undefined ? value.length + added : sizeOfJson(valueFrom).bytes);
    growth += added;
  }
  return growth;
}

/** Variables whose values are taken as they are. */
export function variablesSchema(description: string): Schema<Record<string, string>> {
  return keyedBy(description, VARIABLE_NAME, argument(""));
}

const wholeSource = object("", { name: named("The object's name."), optional: optionalSource }, [
  "name",
]);

export const envFromSchema = array(
  "Secrets and ConfigMaps whose every key becomes a variable. `env` wins over them.",
  refine(
    object("", {
      secretRef: described("A Secret.", wholeSource),
      configMapRef: described("A ConfigMap.", wholeSource),
      prefix: argument("Put before each key."),
    }),
    (source) => exactlyOne(source, ["secretRef", "configMapRef"]),
  ),
);
