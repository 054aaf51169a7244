// Under `deploy`, what comes from an env file or the environment goes into a Secret, and the spec refers to it.

import { sha256 } from "../../../system/digest.ts";
import { stringsIn } from "../../../system/json.ts";
import { formatReference, parseTemplate } from "../../objects/task/references.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import { DATA_KEY } from "../../schema/scalars.ts";
import type { ComposeService } from "./service.ts";
import type { ServiceFields } from "./service-schema.ts";
import { Stores } from "./stores.ts";
import { splitWords } from "./words.ts";

/** A variable with such a name is masked in logs. A user's or a database's name is too common a word for that. */
export const SECRET_NAME =
  /pass|pwd|pw\b|secret|token|key|credential|auth|private|salt|dsn|cert|signature|webhook/i;
const URL_WITH_PASSWORD = /:\/\/[^/\s:@]*:[^/\s]+@/;
const RANDOM_LOOKING = /(?=[\w+=-]*\d)(?=[\w+=-]*[a-z])[\w+=-]{20}/i;

/** `context` is the text that names where the value came from. */
function looksSecret(value: string, context: string): boolean {
  const sample = value.slice(0, 1000);
  return SECRET_NAME.test(context) || URL_WITH_PASSWORD.test(sample) || RANDOM_LOOKING.test(sample);
}

export function withValuesInSecret(
  spec: TaskSpec,
  service: ComposeService,
  stores: Stores,
): TaskSpec {
  const secretName = `${service.objectName}--env`;
  const values = new Map<string, string>();
  const unmasked: string[] = [];
  const env = new Map(Object.entries(spec.env ?? {}));
  const hide = (name: string, value: string, context: string): void => {
    const key = DATA_KEY.allows(name) ? name : sha256(name).slice(0, 16);
    values.set(key, value);
    if (!looksSecret(value, context)) unmasked.push(key);
    env.set(name, formatReference({ source: "secrets", name: secretName, key, optional: false }));
  };
  const writtenIn = (field: keyof ServiceFields): string[] =>
    service.fields
      .every(field)
      .flatMap(({ location }) =>
        Array.from(stringsIn(location.written), (text) => text.replaceAll("$$", "$")),
      );

  const literals = new Set(
    writtenIn("environment").flatMap((text) => [text, text.slice(text.indexOf("=") + 1)]),
  );
  for (const [name, template] of Array.from(env)) {
    const value = parseTemplate(template)
      .filter((piece) => typeof piece === "string")
      .join("");
    if (value !== "" && !literals.has(value)) hide(name, value, name);
  }

  /** Undefined unless a variable went into one of the words. Those become `$(NAME)`. */
  const hideWords = (
    words: readonly string[] | undefined,
    ...fields: (keyof ServiceFields)[]
  ): string[] | undefined => {
    const written = fields.flatMap(writtenIn);
    const variables = fields
      .flatMap((field) => service.fields.every(field))
      .flatMap(({ location, scope }) =>
        Array.from(stringsIn(location.written))
          .flatMap((text) => Array.from(text.replaceAll("$$", "").matchAll(/\$\{?(\w+)/g)))
          .map(([, name = ""]) => ({ name, value: scope.lookUp(name) })),
      );
    const plain = new Set([...written, ...written.flatMap((text) => splitWords(text) ?? [])]);
    if (variables.length === 0 || words === undefined) return undefined;
    // A program prints a password without the rest of the word that it came in.
    for (const { name, value } of variables) {
      if (value && looksSecret(value, name)) hide(`ORCH_ARG_${values.size}`, value, name);
    }
    return words.map((word) => {
      if (plain.has(word)) return word.replaceAll("$", "$$$$");
      const name = `ORCH_ARG_${values.size}`;
      hide(name, word, variables.map((each) => each.name).join(" "));
      return `$(${name})`;
    });
  };
  const command = hideWords(
    Array.isArray(spec.command) ? spec.command : undefined,
    "entrypoint",
    "command",
  );
  const args = hideWords(spec.args, "entrypoint", "command");
  const check = spec.readinessProbe?.exec?.command;
  const hiddenCheck = hideWords(typeof check === "string" ? [check] : check, "healthcheck");

  if (values.size === 0) return spec;
  stores.newSecret(
    secretName,
    { values: Object.fromEntries(values), unmasked },
    service.fields.location,
  );
  return {
    ...spec,
    env: Object.fromEntries(env),
    ...((command ?? args) && { command: command ?? spec.command, args, expandArgs: true }),
    ...(hiddenCheck && {
      readinessProbe: {
        ...spec.readinessProbe,
        exec: {
          command: typeof check === "string" ? hiddenCheck.join("") : hiddenCheck,
          expand: true,
        },
      },
    }),
  };
}
