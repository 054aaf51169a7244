import type { JobFile } from "../../api/wire/job-file.ts";

export interface JobContext extends JobFile {
  /** The attempt's own folder, in which the working folder lies. */
  folder: string;
  /** The keys of `source.secret`, or of `deploy.envFrom`. */
  secrets: Record<string, string>;
  output(key: string, value: string): void;
}
