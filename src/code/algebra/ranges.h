#pragma once

// How large each code can be.
namespace nmraid {

// The rs code gives the points 0 to 126 to data, and the other 129 to parity.
inline constexpr unsigned kMaxRsData = 127;
inline constexpr unsigned kMaxRsParity = 129;
inline constexpr unsigned kMaxWidth = 256;
// The rw code cannot use the point 0.
inline constexpr unsigned kMaxRwWidth = 255;
// A row of the xor code has about data^2 elements, and planning takes time and memory to match.
inline constexpr unsigned kMaxXorData = 127;
inline constexpr unsigned kMaxXorParity = 3;

}  // namespace nmraid
