import { isAlias, isMap, isScalar, isSeq, type ParsedNode } from "yaml";
import { MAX_FILE_BYTES, MAX_NESTING } from "../schema/limits.ts";
import type { Path } from "../schema/field-error.ts";
import { fieldSchema, type JsonSchema } from "../schema/schema.ts";
import { type InvalidInput, invalidAt, type Location, UNRENDERED } from "./diagnostic.ts";
import { readPlain } from "./scalars.ts";

type Value = ParsedNode | null;

interface Entry {
  key: ParsedNode;
  value: Value;
}

/** Aliases may add this much to a document, in values and in text. */
const MAX_ALIASED_VALUES = 500_000;

/** Those of YAML's own that mean what they say here, and Compose's two. */
const KNOWN_TAG =
  /^(tag:yaml\.org,2002:(str|int|float|bool|null|map|seq|timestamp|merge)|!reset|!override)$/;

/** In a value's first word, since a command may well pass `{{.Id}}` to a program. `${{` is ours. */
const PLACEHOLDER = /^\S*?(?<!\$)\{\{/;

const entriesByMap = new WeakMap<ParsedNode, Map<string, Entry>>();

/** One YAML document, or a part of one, that knows which line each of its fields is on. */
export class Source {
  readonly file: string;
  readonly #root: Value;
  readonly #lineOf: (offset: number) => number;
  readonly #targets: Map<ParsedNode, ParsedNode>;
  #untyped: { value: unknown } | undefined;

  constructor(
    file: string,
    root: Value,
    lineOf: (offset: number) => number,
    targets?: Map<ParsedNode, ParsedNode>,
  ) {
    this.file = file;
    this.#root = root;
    this.#lineOf = lineOf;
    this.#targets = targets ?? new Map<ParsedNode, ParsedNode>();
    if (targets === undefined) this.#link(root);
  }

  /** As plain data, with each unquoted scalar read as `schema` wants it. */
  read(schema?: JsonSchema): unknown {
    if (schema !== undefined) return this.#convert(this.#root, schema, false, 0);
    this.#untyped ??= { value: this.#convert(this.#root, undefined, false, 0) };
    return this.#untyped.value;
  }

  /** The line of a field or, if it is missing, of the nearest one that would hold it. */
  locate(path: Path): Location {
    const { anchor, value } = this.#find(path);
    const location = { file: this.file, line: this.#lineOf(anchor?.range[0] ?? 0) };
    const isUnrendered = isScalar(value) && PLACEHOLDER.test(value.source);
    return isUnrendered ? { ...location, isUnrendered } : location;
  }

  at(path: Path): Source {
    return new Source(this.file, this.#find(path).value ?? null, this.#lineOf, this.#targets);
  }

  /** Such as `!reset`. */
  tagAt(path: Path): string | undefined {
    return this.#find(path).value?.tag;
  }

  #find(path: Path): { anchor: Value; value: Value | undefined } {
    let anchor = this.#root;
    let here = this.#resolve(this.#root);
    for (const step of path) {
      const item = isSeq(here) ? here.items[Number(step)] : undefined;
      const entry = isMap(here)
        ? this.#entriesOf(here).get(String(step))
        : item && { key: item, value: item };
      if (entry === undefined) return { anchor, value: undefined };
      anchor = entry.key;
      here = this.#resolve(entry.value);
    }
    return { anchor, value: here };
  }

  /** Ties each alias to its anchor, and refuses any that would expand without end or beyond reason. */
  #link(root: Value): void {
    const anchors = new Map<string, ParsedNode>();
    const sizes = new Map<ParsedNode, { values: number; text: number }>();
    const aliased = { values: 0, text: 0 };
    const measure = (node: Value): { values: number; text: number } => {
      if (node === null) return { values: 1, text: 0 };
      if (isAlias(node)) {
        const target = anchors.get(node.source);
        const size = target && sizes.get(target);
        if (target === undefined) {
          throw this.#refusal(
            node,
            `there is no anchor &${node.source} before this alias; quote a value that starts with "*"`,
          );
        }
        if (size === undefined) {
          throw this.#refusal(node, `the alias *${node.source} is inside its own anchor`);
        }
        aliased.values += size.values;
        aliased.text += size.text;
        if (aliased.values > MAX_ALIASED_VALUES || aliased.text > MAX_FILE_BYTES) {
          throw this.#refusal(
            node,
            "its aliases expand past the limit of 500,000 values or 32 MiB",
          );
        }
        this.#targets.set(node, target);
        return size;
      }
      if (node.tag !== undefined && !KNOWN_TAG.test(node.tag)) {
        throw this.#refusal(
          node,
          `the tag ${node.tag.replace("tag:yaml.org,2002:", "!!")} is not known; quote a value that starts with "!"`,
        );
      }
      if (node.anchor !== undefined) anchors.set(node.anchor, node);
      const size = childrenOf(node)
        .map(measure)
        .reduce((a, b) => ({ values: a.values + b.values, text: a.text + b.text }), {
          values: 1,
          text: isScalar(node) ? node.source.length : 0,
        });
      if (node.anchor !== undefined) sizes.set(node, size);
      return size;
    };
    measure(root);
  }

  #resolve(node: Value): Value {
    return (node && this.#targets.get(node)) ?? node;
  }

  /** A mapping's own entries, and those that `<<` brings in. */
  #entriesOf(map: ParsedNode, depth: number = 0): Map<string, Entry> {
    const known = entriesByMap.get(map);
    if (known !== undefined) return known;
    if (!isMap(map)) throw this.#refusal(map, "<< must be given a mapping, or a list of them");
    if (depth > MAX_NESTING) {
      throw this.#refusal(map, "its merge keys nest deeper than the limit of 100 levels");
    }
    const entries = new Map<string, Entry>();
    const merged: Value[] = [];
    for (const { key, value } of map.items) {
      const name = this.#resolve(key);
      if (!isScalar(name)) {
        throw this.#refusal(map, `a key must be text; if it is {{ }}, ${UNRENDERED}`);
      }
      const text = name.source;
      const earlier = entries.get(text);
      if (earlier !== undefined) {
        throw this.#refusal(
          key,
          `the key "${text}" is given twice, first on line ${this.#lineOf(earlier.key.range[0])}`,
        );
      }
      const resolved = this.#resolve(value);
      if (text === "<<" && name.type === "PLAIN") {
        merged.push(...(isSeq(resolved) ? resolved.items : [resolved]));
      } else entries.set(text, { key, value });
    }
    for (const other of merged) {
      for (const [name, entry] of this.#entriesOf(
        this.#resolve(other) ?? map.items[0]?.key ?? map,
        depth + 1,
      )) {
        if (!entries.has(name)) entries.set(name, entry);
      }
    }
    entriesByMap.set(map, entries);
    return entries;
  }

  #convert(
    given: Value,
    schema: JsonSchema | undefined,
    isMapValue: boolean,
    depth: number,
  ): unknown {
    const node = this.#resolve(given);
    if (node === null) return readPlain("", schema, isMapValue);
    if (isScalar(node)) {
      const text = node.source;
      if (/:(int|float|bool|null)$/.test(node.tag ?? "")) return readPlain(text, undefined, false);
      return node.type === "PLAIN" && !node.tag?.endsWith(":str")
        ? readPlain(text, schema, isMapValue)
        : text;
    }
    if (depth >= MAX_NESTING) {
      throw this.#refusal(node, "it nests deeper than the limit of 100 levels");
    }
    if (isSeq(node)) {
      return node.items.map((item) => this.#convert(item, schema?.items, true, depth + 1));
    }
    return Object.fromEntries(
      Array.from(this.#entriesOf(node), ([key, { value }]) => [
        key,
        this.#convert(value, fieldSchema(schema, key), schema?.properties === undefined, depth + 1),
      ]),
    );
  }

  #refusal(node: ParsedNode, message: string): InvalidInput {
    return invalidAt({ file: this.file, line: this.#lineOf(node.range[0]) }, message);
  }
}

function childrenOf(node: ParsedNode): Value[] {
  if (isMap(node)) return node.items.flatMap(({ key, value }) => [key, value]);
  return isSeq(node) ? node.items : [];
}
