// As much of a Dockerfile as it takes to tell which images it starts from, and what it has the engine fetch.

import { getOwn } from "../../system/json.ts";

export interface Instruction {
  /** In upper case. A parser directive has its name after a "#". */
  keyword: string;
  rest: string;
}

export function parseDockerfile(text: string): Instruction[] {
  const lines = text.replace(/^\uFEFF/, "").split(/\r?\n/);
  const instructions: Instruction[] = [];
  let escape = "\\";
  let inHeader = true;
  let held = "";
  for (const line of lines) {
    const [, name, value = ""] = /^\s*(?:#|\/\/)\s*([a-z]+)\s*=\s*(.*?)\s*$/i.exec(line) ?? [];
    if (name !== undefined) instructions.push({ keyword: `#${name.toUpperCase()}`, rest: value });
    inHeader &&= /^(syntax|escape|check)$/i.test(name ?? "");
    if (inHeader && name?.toLowerCase() === "escape") escape = value;
    if (/^\s*(#|$)/.test(line)) continue;
    const trimmed = line.trimEnd();
    if (trimmed.endsWith(escape)) held += trimmed.slice(0, -1);
    else {
      instructions.push(instructionOf(held + line));
      held = "";
    }
  }
  return held === "" ? instructions : [...instructions, instructionOf(held)];
}

function instructionOf(line: string): Instruction {
  const [, keyword = "", rest = ""] = /^\s*(\S*)\s*(.*)$/s.exec(line) ?? [];
  return { keyword: keyword.toUpperCase(), rest };
}

/** What each FROM names, other than an earlier stage. A variable that is too clever to read stays as it is. */
export function baseImagesOf(
  instructions: readonly Instruction[],
  args: Readonly<Record<string, string>>,
): string[] {
  const variables = new Map<string, string>();
  const expand = (text: string): string =>
    text
      .replaceAll(/["']/g, "")
      .replaceAll(
        /\$(?:(\w+)|\{(\w+)(?::-([^${}]*))?\})/g,
        (whole, plain?: string, braced?: string, fallback?: string) => {
          const value = variables.get(plain ?? braced ?? "");
          return value || (fallback ?? value ?? whole);
        },
      );
  const stages = new Set(["scratch"]);
  const images = new Set<string>();
  let isGlobal = true;
  for (const { keyword, rest } of instructions) {
    const words = rest.split(/\s+/).filter((word) => word !== "" && !word.startsWith("--"));
    for (const word of keyword === "ARG" && isGlobal ? words : []) {
      const [name = "", ...value] = word.split("=");
      variables.set(name, getOwn(args, name) ?? expand(value.join("=")));
    }
    if (keyword !== "FROM") continue;
    isGlobal = false;
    const [image = "", , stage] = words;
    if (!stages.has(expand(image).toLowerCase())) images.add(expand(image));
    if (stage !== undefined) stages.add(stage.toLowerCase());
  }
  return Array.from(images);
}

/** Docker's own front end is the only one of which it is known what it has the engine do. */
const OFFICIAL_SYNTAX = /^(docker\.io\/)?docker\/dockerfile(:[-\w.]+)?$/;

/** Each way in which the build could make the engine itself connect somewhere. */
export function reachProblems(
  instructions: readonly Instruction[],
  args: Readonly<Record<string, string>>,
): string[] {
  const unread = baseImagesOf(instructions, args).filter((image) => /[$\\`]/.test(image));
  return [
    ...Object.keys(args).flatMap((name) =>
      name === "BUILDKIT_SYNTAX" ? [`the argument ${name} picks another front end`] : [],
    ),
    ...unread.map((image) => `FROM ${image} cannot be checked beforehand`),
    ...instructions.flatMap((instruction) => reachOf(instruction) ?? []),
  ];
}

function reachOf({ keyword, rest }: Instruction): string | undefined {
  if (keyword === "ONBUILD") return reachOf(instructionOf(rest));
  if (keyword.startsWith("{")) return "a Dockerfile in JSON can pick another front end";
  if (keyword === "#SYNTAX") {
    return OFFICIAL_SYNTAX.test(rest) ? undefined : `syntax=${rest} is another front end`;
  }
  if (keyword !== "ADD") return undefined;
  // A URL has a colon, unless a variable or an escape hides it.
  const operands = rest.replace(/^(--[-a-z]+(=[-\w:,.]*)?\s+)*/, "");
  return /[:$\\`@]/.test(operands)
    ? `ADD ${rest.slice(0, 200)} may have the node fetch a URL (use COPY, or RUN with a download)`
    : undefined;
}
