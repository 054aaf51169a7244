import type { JobFile } from "../../api/wire/job-file.ts";
import { getOwn } from "../../system/json.ts";

export interface JobContext extends JobFile {
  /** The attempt's own folder, in which the working folder lies. */
  folder: string;
  /** The keys of `source.secret`, or of `deploy.envFrom`. */
  secrets: Record<string, string>;
  output(key: string, value: string): void;
  /** Should the job fail, its task says this in place of an exit code. */
  explainFailure(message: string): void;
}

export function volumeFolderOf({ volumes }: JobContext, name: string = ""): string {
  const folder = getOwn(volumes, name);
  if (folder === undefined) throw new Error(`the task does not have volume ${name}`);
  return folder;
}
