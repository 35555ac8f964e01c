#include "array/pool/assembly/supervisor_decisions.h"

#include <gtest/gtest.h>

#include <tuple>

namespace nmraid {

namespace {

using enum StorePhase;

TEST(SupervisorDecisions, WhatToDoNext) {
  using enum SupervisorAction;
  for (const auto& [phase, with_no_news, with_news] : {std::tuple(running, wait, reconnect),
                                                       {read_only, wait, reload},
                                                       {halted, reload, reload}}) {
    for (const bool awaits : {false, true}) {
      for (const bool worth : {false, true}) {
        EXPECT_EQ(decide(SupervisorFacts{phase, false, awaits, worth}),
                  awaits || worth ? with_news : with_no_news);
        EXPECT_EQ(decide(SupervisorFacts{phase, true, awaits, worth}), wait);
      }
    }
  }
}

TEST(SupervisorDecisions, NoStoreTakesOverThatIsOlderThanWhatClientsKnow) {
  for (const StorePhase phase : {read_only, halted}) {
    for (const bool writable : {false, true}) {
      EXPECT_EQ(decide(ReloadFacts{phase, false, false, writable}), ReloadVerdict::too_old);
      EXPECT_EQ(decide(ReloadFacts{phase, false, true, writable}), ReloadVerdict::too_old);
      EXPECT_EQ(decide(ReloadFacts{phase, true, true, writable}), ReloadVerdict::served_elsewhere);
    }
  }
}

TEST(SupervisorDecisions, AReadOnlyStoreTakesOverOnlyFromAnother) {
  EXPECT_EQ(decide(ReloadFacts{halted, true, false, false}), ReloadVerdict::not_enough);
  EXPECT_EQ(decide(ReloadFacts{read_only, true, false, false}), ReloadVerdict::take_over);
  for (const StorePhase phase : {read_only, halted})
    EXPECT_EQ(decide(ReloadFacts{phase, true, false, true}), ReloadVerdict::take_over);
}

}  // namespace

}  // namespace nmraid
