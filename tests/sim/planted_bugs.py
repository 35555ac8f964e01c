"""The bugs that plant_bugs plants, one at a time."""

# The scripted tests that get a chance at each bug, besides the simulator.
SCRIPTS = ("IntentLog.*:Checkpoint.*:Regression.*TurnsOut*:Seams.*:AbsentMembers.*:Pool.*:"
           "Mirror.*:Snapshots.*:Rollbacks.*:Clones.*:ManyVolumes.*:FullArray.*")

# The bug, its file in src/array, the right code, and the wrong code.
BUGS = [
    ("the log is not flushed before the commit header", "journal.cpp",
     "write_log(batch); co_await flush_members(lock);", "write_log(batch);"),
    ("the commit header is not flushed", "journal.cpp",
     "write_header(batch); co_await flush_members(lock);", "write_header(batch);"),
    ("a checkpoint does not flush what it covers", "journal.cpp",
     "write_changes(); co_await parts_.roster.flush_all();", "write_changes();"),
    ("a slot is free before the commit that leaves it", "journal.cpp",
     "queue_.push_back(&staged);",
     """queue_.push_back(&staged);
        for (StagedChange& one : staged.changes) {
          MapEntry& old = one.leaf->entry(one.change.stripe);
          if (old.slot != one.change.slot) parts_.space.release(std::exchange(old.slot, 0));
        }"""),
    ("a patch goes home without the log", "stripe_staging.cpp",
     "(unused ? direct : staged.overwrites)", "(unused || true ? direct : staged.overwrites)"),
    ("a read is not verified", "stripe_fetch.cpp",
     "*checksum++ != table_.checksums[run.first + i]", "false"),
    ("a read of whole runs is not verified", "stripe_reader.cpp",
     "if (sound) co_return std::move(runs);",
     "if (batch.first_error() == 0) co_return std::move(runs);"),
    ("a member is thought to have the first commit that it missed", "member.cpp",
     "entry.commit >= gap.since", "entry.commit > gap.since"),
    ("a map page is overwritten in place", "stripe_map.cpp",
     "ref = make_ref(page, side_of(ref) ^ 1);", "ref = make_ref(page, side_of(ref));"),
    ("replay leaves logged blocks in the log", "activate.cpp",
     "co_await send_all_home(store);", "if (false) co_await send_all_home(store);"),
    ("a write cache is taken over in any order", "cache_memory.cpp",
     "return descriptors_[cell].ticket; });", "return cell; });"),
    ("a rebuild keeps a block for its checksum", "rebuild.cpp",
     "if (!held) writes.push_back({block, right});",
     """const auto twin = [&] {
          const Buffer found = block_at(strip.found, stripe.layout().table_blocks + i);
          return block_checksum(found.data()) == block_checksum(right.data());
        };
        if (!held && (strip.found.empty() || all_zeros(right.span()) || !twin())) {
          writes.push_back({block, right});
        }"""),
    ("a discard can hit a later write", "allocator.cpp",
     "roster_.note_reused(slot->seat(strip), slot->bytes_of(strip));", ""),
    ("a request to renew the intent log cancels one that is due", "intent_log.h",
     "stale_ = stale_ || current_.open();", "stale_ = current_.open();"),
    ("what was read ahead outlives its store", "prefetcher.cpp",
     "if (source_.lock() == pool_.session()) return;", "return;"),
    ("a start forgets the discards that are under way", "store.cpp",
     "context.runtime.now() + kLongestDiscard;", "context.runtime.now();"),
    ("a write does not wait for an absent member", "stripe_routes.cpp",
     "if (patch.incomplete) {", "if (false) {"),
    ("a patch is committed although its members have gone meanwhile", "stripe_staging.cpp",
     "staged.departures = patch.departures;", ""),
    ("a returning member's own log is ignored", "stranded_log.cpp",
     "if (stripes.empty()) co_return;", "co_return;"),
    ("a manifest's side flips for a member that did not get it", "manifest_keeper.cpp",
     "if (!member->online()) continue;", ""),
    ("a member that is leaving counts as gone", "space.cpp",
     "int least = Manifest::kMaxMembers;", "int least = margin_after_move(lost);"),
    ("an append is not flushed", "intent_writer.cpp", "co_await session.intents().flush();", ""),
    ("a flush does not wait for its revocation", "write_cache.cpp",
     "owed_since_ = std::min(owed_since_, generation.unlogged_since);", ""),
    ("a commit forgets a revocation that is not durable yet", "write_cache.cpp",
     "bool in_log = revocations_.contains(stripe);", "bool in_log = false;"),
    ("a successor does not log what the killed daemon had promised", "cache_recovery.cpp",
     "cache_.note_kept_in_intent_log(block);", "static_cast<void>(block);"),
    ("a start goes on with the log that it found", "intent_log.cpp",
     "stale_ = current_.open() || writes.kept_in_intent_log() > 0;", "holders_.resize(0);"
     "if (writes.kept_in_intent_log() == 0) stale_ = current_.open();"),
    ("a record counts as complete before it is flushed", "intent_log.cpp",
     ".acknowledged = current_.records}", ".acknowledged = last_record_}"),
    ("an append counts although a holder has gone", "intent_log.cpp",
     "if (stale_ || !std::ranges::all_of(holders_, &IntentHolder::present)) return true;",
     "if (stale_) return true;"),
    ("all copies of a table are overwritten at once", "journal.cpp",
     "if (half_done) { co_await parts_.roster.flush_all();", "if (half_done) {"),
    ("a start overwrites the better half of a table's copies first", "replayed_stripe.cpp",
     "good[1] < good[0] ? 1 : 0;", "good[1] < good[0] ? 0 : 1;"),
    ("a renewal leaves out blocks whose commit is under way", "write_cache_logging.cpp",
     "generation : next->second.generations",
     "generation : std::span(next->second.generations).subspan(next->second.frozen ? 1 : 0)"),
    ("a renewal overwrites the log that it replaces", "intent_log.cpp",
     "published_.half ^ 1", "published_.half"),
    ("an append that finds the log full counts", "intent_log.cpp",
     "write_records(std::move(batch)); if (!fits) stale_ = true;",
     "write_records(std::move(batch)); static_cast<void>(fits);"),
    ("a read-only start ignores the intent log", "recovered_read.cpp",
     "if (session.recovered().next_stripe(stripe) == stripe)", "if (false)"),
    ("resize takes a flush for a commit", "array_volume_write.cpp",
     "const Status status = co_await cache_.drain(run.first, run.end());", "const Status status;"),
    ("an rw array logs plain data", "intent_log.cpp",
     "if (shape.kind == CodeKind::rw) return 0;", ""),
    ("an upgrade divides the log while it is in use", "upgrade.cpp",
     "co_await store.journal.checkpoint(lock);", ""),
    ("a transaction is split between two commits", "stripe_transaction.cpp",
     "const Status status = co_await parts_.journal.commit(staged);",
     """if (staged.changes.size() > 1) {
          StagedTransaction part;
          part.changes.push_back(std::move(staged.changes.back()));
          part.on_durable = [] {};
          staged.changes.pop_back();
          static_cast<void>(co_await parts_.journal.commit(part));
        }
        const Status status = co_await parts_.journal.commit(staged);"""),
    ("a write goes home in a session that has halted", "write_back.cpp",
     "if (!session.stopped()) writes = cache_.freeze(stripe);", "writes = cache_.freeze(stripe);"),
    ("a seat's heir keeps it when another comes", "seat_role.cpp",
     "/* incoming */ {incoming, outgoing,", "{incoming, incoming,"),
    ("the host's record vouches for any old member", "election.cpp",
     "epoch < *run.vouches_from ||", ""),
    ("half a mirror goes on before the host has recorded that", "run_recorder.cpp",
     "if (!last_.vouches_from || !context_.remember || roster_.sealed()) return false;",
     "if (true) return false;"),
    ("a store takes over although it lacks commits", "supervisor.cpp",
     "fresh.progress().covers(reached()),", "true,"),
    ("a snapshot does not wait for earlier writes", "mark_commands.cpp",
     "status = co_await table_.cache().flush();", ""),
    ("later writes go home before their snapshot is committed", "mark_commands.cpp",
     "table_.cache().hold_from(first);", ""),
    ("eras begin anew at a start", "volume_table.cpp",
     "cache_->blocks().reach(studied_->pages().front().last_era);", ""),
    ("a write replaces one from an earlier era in the cache", "write_cache.cpp",
     "|| era_of(all.back().last) != era_of(ticket))", ")"),
    ("a destroy drops what an older snapshot reads", "mark_sweep.cpp",
     "bool needed = before != 0 && filled_with_ == 0;", "bool needed = false;"),
    ("a lost block is kept as zeros", "index_draft.cpp",
     "old.bytes.empty() ? kKeptLost : kKeptZeros", "kKeptZeros"),
    ("a trim keeps nothing for snapshots", "array_volume_write.cpp",
     "!table_.may_trim_directly(state())", "false"),
    ("a walk ends while the intent log has older writes", "cache.cpp",
     "session->intents().request_renewal();", ""),
]
