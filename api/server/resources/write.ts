import type { Definition } from "../../objects/definition.ts";
import type { ApiObject } from "../../objects/meta.ts";
import type { User } from "../access/user.ts";
import type { Strictness } from "./prepare.ts";

export interface Writer extends Strictness {
  user: User;
  dryRun?: boolean;
  /** The value of the leader header, if the write is made as a leader. */
  leader?: string;
}

/** A valid object that is about to be written. */
export interface Admission<T extends ApiObject = ApiObject> {
  definition: Definition;
  object: T;
  old: T | undefined;
  writer: Writer;
}
