import { join } from "node:path";
import type { Location } from "../../../api/objects/volume.ts";
import { randomHex, sha256 } from "../../../system/digest.ts";
import { parseJson, unsafeCast } from "../../../system/json.ts";
import {
  closeDatabase,
  lockFolder,
  openDatabase,
  type Sqlite,
  textOfBlob,
  transact,
} from "../../../system/sqlite.ts";
import type { Persistence } from "./assignment-store.ts";
import type { Assignment } from "./assignment.ts";
import { fromStored, toStored } from "./format.ts";
import type { PolicyInputs } from "./policy-inputs.ts";

const MIGRATIONS = ["CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID"];

const REMEDY =
  "Move it aside, run `orchctl delete node` for this node, and join again. Its Volumes' files stay in the folder beside it.";

/** What an agent remembers besides its assignments. */
interface Facts {
  /** The secret that proves this is the machine that first joined under its name. */
  identity: string;
  name: string;
  credential: { ca: string; token: string; obtainedAt: number; lifetimeMs: number };
  /** The labels that its flags last set, so that one taken off the command line is removed. */
  labels: string[];
  /** The images that it pulled, and when each was last used. */
  pulled: Record<string, number>;
  /** By UID, the `NAMESPACE/NAME` of each Volume that has been placed here and not erased. */
  volumes: Record<string, string>;
  /** By folder, where the data of a Volume went on when a restore replaced it. */
  superseded: Record<string, Location>;
  /** The port on which containers reach a server that listens on loopback. */
  apiRelayPort: number;
  policyInputs: PolicyInputs;
}

/** An assignment's large and steady parts are rows of their own, so a small change writes little. */
const PARTS = ["task", "inputs"] as const;

interface Row {
  json: ArrayBuffer;
}

type Statement = ReturnType<Sqlite["prepare"]>;

/** The agent's data folder, which it has to itself while this is open. */
export class AgentState implements Persistence {
  readonly folder: string;
  readonly identity: string;
  /** Labels what this agent owns on a machine or an engine that others may share. */
  readonly id: string;
  readonly #db: Sqlite;
  readonly #unlock: () => void;
  readonly #statements: Record<"get" | "put" | "remove" | "range", Statement>;
  readonly #saved = new Map<string, Assignment>();

  constructor(dataDir: string) {
    this.folder = join(dataDir, "agent");
    this.#unlock = lockFolder(this.folder);
    this.#db = openDatabase(join(this.folder, "state.db"), MIGRATIONS, REMEDY);
    this.#db.exec("PRAGMA secure_delete = FAST");
    this.#statements = {
      get: this.#db.prepare("SELECT CAST(json AS BLOB) AS json FROM facts WHERE name = ?"),
      put: this.#db.prepare("INSERT OR REPLACE INTO facts VALUES (?, ?)"),
      remove: this.#db.prepare("DELETE FROM facts WHERE name = ?"),
      range: this.#db.prepare(
        "SELECT CAST(json AS BLOB) AS json FROM facts WHERE name GLOB 'assignment/*'",
      ),
    };
    this.identity = this.get("identity") ?? this.set("identity", randomHex(32));
    this.id = sha256(`id ${this.identity}`).slice(0, 8);
  }

  get<N extends keyof Facts>(name: N): Facts[N] | undefined {
    return unsafeCast<Facts[N] | undefined>(this.#read(name));
  }

  set<N extends keyof Facts>(name: N, value: Facts[N]): Facts[N] {
    this.#write(name, value);
    return value;
  }

  load(): Assignment[] {
    return unsafeCast<Row[]>(this.#statements.range.all([])).map((row) => {
      const rest = fromStored(this.#parse(row));
      return {
        ...rest,
        ...Object.fromEntries(PARTS.map((part) => [part, this.#read(`${part}/${rest.key}`)])),
      };
    });
  }

  save(changes: ReadonlyMap<string, Assignment | undefined>): void {
    transact(this.#db, () => {
      for (const [key, assignment] of changes) {
        this.#write(
          `assignment/${key}`,
          assignment && toStored({ ...assignment, task: undefined, inputs: undefined }),
        );
        for (const part of PARTS) {
          if (assignment === undefined || assignment[part] !== this.#saved.get(key)?.[part]) {
            this.#write(`${part}/${key}`, assignment?.[part]);
          }
        }
      }
    });
    for (const [key, assignment] of changes) {
      if (assignment === undefined) this.#saved.delete(key);
      else this.#saved.set(key, assignment);
    }
  }

  close(): void {
    closeDatabase(this.#db);
    this.#unlock();
  }

  #read(name: string): unknown {
    const row = unsafeCast<Row | undefined>(this.#statements.get.get([name]));
    return row && this.#parse(row);
  }

  #parse({ json }: Row): unknown {
    const value = parseJson(textOfBlob(json));
    if (value === undefined) {
      throw new Error(`${join(this.folder, "state.db")} has a damaged row. ${REMEDY}`);
    }
    return value;
  }

  #write(name: string, value: unknown): void {
    if (value === undefined) this.#statements.remove.run([name]);
    else this.#statements.put.run([name, JSON.stringify(value)]);
  }
}
